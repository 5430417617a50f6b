#!/bin/sh
# Runs a scheduler or a worker on this host, in the foreground. Further flags go to Dask.
#   DKMEANS_TLS=~/dkmeans-tls deploy/host.sh scheduler node1:8786
#   DKMEANS_TLS=~/dkmeans-tls deploy/host.sh worker node1:8786 --nthreads 8 --memory-limit 32GB
#
# DKMEANS_TLS is the folder that certificates.sh filled. Whoever reaches a scheduler can run code on it and
# on every worker, so any address but 127.0.0.1 needs it, or DKMEANS_TLS=none on a network that you trust.
#
# A worker that loses its scheduler starts again. It gives up after ten failed starts in a row, which take
# five minutes if no scheduler answers.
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
    for file in ca.pem "$role.pem" "$role.key"; do
        if [ ! -r "$DKMEANS_TLS/$file" ]; then
            echo "error: cannot read $DKMEANS_TLS/$file. Copy it from the folder that certificates.sh filled." >&2
            exit 2
        fi
    done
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

# Left to itself a worker listens on every network. Keep it to the one that leads to the scheduler.
case " $* " in
*" --help "* | *" --version "*) exec dask worker "$@" ;;
*" --host"* | *" --interface"* | *" --listen-address"*) ;;
*)
    own=$(python3 - "${address%:*}" <<'END'
import socket, sys
try:
    family, kind, _, _, scheduler = min(socket.getaddrinfo(sys.argv[1].strip("[]"), 1, type=socket.SOCK_DGRAM))
    with socket.socket(family, kind) as probe:
        probe.connect(scheduler)  # which sends nothing
        print(("{}" if family == socket.AF_INET else "[{}]").format(probe.getsockname()[0]))
except OSError as error:
    sys.exit(f"error: this host has no route to {sys.argv[1]}: {error}")
END
    )
    set -- --host "$own" "$@"
    ;;
esac

# A worker of Dask never reconnects: when the connection breaks it ends, with status 0.
trap 'kill $! 2>/dev/null && wait $!; exit $?' HUP TERM
trap 'kill -INT $! 2>/dev/null && wait $!; exit $?' INT # after a terminal's own, TERM would cut its closing short
failures=0
while :; do
    dask worker "$protocol://$address" --dashboard-address 127.0.0.1:0 "$@" &
    wait $! && status=0 || status=$?
    failures=$((status == 0 ? 0 : failures + 1))
    if [ "$status" = 2 ] || [ "$failures" = 10 ]; then # 2 is a wrong flag
        exit "$status"
    fi
    echo "The worker ended with status $status. Starting it again." >&2
done
