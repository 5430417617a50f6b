"""The settings of a Dask Gateway on 127.0.0.1, whose clusters are local processes. It is for trying fit.py.

    pip install dask-gateway "dask-gateway-server[local]"
    export DASK_GATEWAY__ADDRESS=http://127.0.0.1:8000
    export DASK_GATEWAY__AUTH__KWARGS__PASSWORD="secret-$(openssl rand -hex 16)"
    dask-gateway-server --config deploy/gateway/local_server.py &
    python deploy/gateway/fit.py "$PWD/events.parquet" -k 32 --workers 2

Whoever reaches it and knows the password can run any code as you.
"""

import os
from urllib.parse import urlsplit

c = get_config()  # noqa: F821 (the server provides it)

c.DaskGateway.address = "127.0.0.1:0"
c.Proxy.address = f"127.0.0.1:{urlsplit(os.environ['DASK_GATEWAY__ADDRESS']).port}"
c.SimpleAuthenticator.password = os.environ["DASK_GATEWAY__AUTH__KWARGS__PASSWORD"]

c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.worker_memory = "4G"
c.ClusterConfig.environment = {
    name: text for name, text in os.environ.items() if name.startswith(("NUMBA_", "DASK_DISTRIBUTED__"))
}
