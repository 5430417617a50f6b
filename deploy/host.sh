#!/bin/sh
# Runs a scheduler or a worker on this host, in the foreground. Further flags go to Dask.
#   DKMEANS_TLS=~/dkmeans-tls deploy/host.sh scheduler node1:8786
#   DKMEANS_TLS=~/dkmeans-tls deploy/host.sh worker node1:8786 --nthreads 8 --memory-limit 32GB
#
# DKMEANS_TLS is the folder that certificates.sh filled. Whoever reaches a scheduler can run code on it and
# on every worker, so any address but 127.0.0.1 needs it, or DKMEANS_TLS=none on a network that you trust.
set -eu

case "${1:-} ${2:-}" in
"scheduler "?*:?* | "worker "?*:?*) ;;
*)
    echo "usage: $0 scheduler|worker SCHEDULER_HOST:PORT [FLAGS OF DASK]" >&2
    exit 2
    ;;
esac
role=$1 address=$2 protocol=tcp
shift 2

if [ -z "${DKMEANS_TLS:-}" ] && [ "${address%:*}" != 127.0.0.1 ]; then
    echo "error: whoever reaches $address could run code on the cluster. Set DKMEANS_TLS to the folder" \
        "that certificates.sh filled, or to 'none' on a network that you trust." >&2
    exit 2
elif [ "${DKMEANS_TLS:-none}" != none ]; then
    protocol=tls
    set -- --tls-ca-file "$DKMEANS_TLS/ca.pem" --tls-cert "$DKMEANS_TLS/$role.pem" \
        --tls-key "$DKMEANS_TLS/$role.key" "$@"
fi

# Dask supplies the threads, so every library gets one.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# Dashboards ask for no certificate, so they stay on this host. Reach them with `ssh -L`.
if [ "$role" = scheduler ]; then
    exec dask scheduler --protocol "$protocol" --host "${address%:*}" --port "${address##*:}" \
        --dashboard-address 127.0.0.1:8787 "$@"
fi
if [ "${address%:*}" = 127.0.0.1 ]; then
    set -- --host 127.0.0.1 "$@" # or else a worker listens on every interface
fi
exec dask worker "$protocol://$address" --dashboard-address 127.0.0.1:0 --death-timeout 60 "$@"
