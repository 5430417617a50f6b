#!/bin/sh
# Makes a certificate authority and, signed by it, a certificate each for the scheduler, the workers and
# the clients. The authority's key is thrown away, so nobody can sign another: to replace one
# certificate, make a new set.
set -eu

if [ $# -lt 1 ] || [ $# -gt 2 ]; then
    echo "usage: $0 FOLDER [DAYS]" >&2
    exit 2
fi
days=${2:-365}
case $days in
0* | *[!0-9]*)
    echo "error: DAYS must be a whole number above 0, not $days." >&2
    exit 2
    ;;
esac
umask 077
mkdir -p "$1"
CDPATH='' cd "$1"
for file in ca.pem ca.key scheduler.pem scheduler.key worker.pem worker.key client.pem client.key \
    request.csr extensions.cnf; do
    if [ -e "$file" ]; then
        echo "error: $1 holds $file already. Choose an empty folder." >&2
        exit 2
    fi
done
trap 'rm -f ca.key request.csr extensions.cnf' EXIT

cat >extensions.cnf <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END

for name in ca scheduler worker client; do
    openssl ecparam -name prime256v1 -genkey -noout -out "$name.key"
done
openssl req -new -x509 -sha256 -key ca.key -subj "/CN=dkmeans authority" -days "$days" \
    -config extensions.cnf -extensions authority -out ca.pem
for name in scheduler worker client; do
    openssl req -new -key "$name.key" -subj "/CN=dkmeans $name" -config extensions.cnf -out request.csr
    openssl x509 -req -sha256 -in request.csr -CA ca.pem -CAkey ca.key -days "$days" \
        -set_serial "0x$(openssl rand -hex 16)" -extfile extensions.cnf -extensions member -out "$name.pem"
done
echo "Give each host ca.pem and the .pem and .key of its role, from $PWD."
