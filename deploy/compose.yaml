# A cluster on one machine. DKMEANS_FOLDER is the folder that every container sees as /data.
#   export DKMEANS_FOLDER=$PWD DKMEANS_USER=$(id -u):$(id -g)
#   docker compose -f deploy/compose.yaml up --build --wait --scale worker=4
#   docker compose -f deploy/compose.yaml run --rm client fit events.parquet -k 32 --labels labels.parquet
#
# Whoever reaches the scheduler can run code on it and on every worker. Keep its ports on 127.0.0.1.
name: dkmeans

x-container: &container
  image: dkmeans
  pull_policy: never
  user: ${DKMEANS_USER:-1000:1000}
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  working_dir: /data
  volumes:
    - ${DKMEANS_FOLDER:?name the folder that holds the data}:/data
  environment:
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 30s

services:
  scheduler:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --host, scheduler, --port, "8786", --dashboard-address, "scheduler:8787"]
    ports:
      - 127.0.0.1:8786:8786
      - 127.0.0.1:8787:8787
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://scheduler:8787/health')"]
    restart: unless-stopped

  worker:
    <<: *container
    command:
      - dask
      - worker
      - --interface=eth0
      - --nthreads=${DKMEANS_THREADS:-2}
      - --memory-limit=${DKMEANS_MEMORY:-4GB}
      - --dashboard-address=127.0.0.1:8788
      - --death-timeout=60
    deploy:
      replicas: 2
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8788/health')"]
    depends_on:
      scheduler:
        condition: service_healthy
    restart: unless-stopped

  client:
    <<: *container
    entrypoint: [dkmeans]
    # No depends_on: `run` would bring the workers back to this file's count and settings, without TLS too.
    profiles: [client]
