# Adds TLS to compose.yaml: the scheduler and the workers accept only holders of a certificate.
#   export DKMEANS_TLS=$HOME/dkmeans-tls && deploy/certificates.sh "$DKMEANS_TLS"
#   docker compose -f deploy/compose.yaml -f deploy/compose.tls.yaml up --build --wait
#   docker compose -f deploy/compose.yaml -f deploy/compose.tls.yaml run --rm client fit events.parquet -k 32
x-tls: &tls
  volumes:
    - ${DKMEANS_TLS:?name the folder that certificates.sh filled}:/tls:ro
  environment:
    DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
    DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/scheduler.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/scheduler.key
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/worker.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/worker.key
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/client.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/client.key

services:
  scheduler: *tls
  worker: *tls
  client: *tls
