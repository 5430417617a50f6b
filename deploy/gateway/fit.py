"""Fits on an adaptive cluster behind Dask Gateway, of which the client reaches only the scheduler.

    pip install dask-gateway
    python deploy/gateway/fit.py s3://bucket/events.parquet -k 32 --labels s3://bucket/labels.parquet

Dask's settings name the gateway and the way to log in, as on a JupyterHub. The clusters' image needs the
client's Python and dkmeans. To try it on one machine, see local_server.py.
"""

import argparse

from dask_gateway import Gateway

import dkmeans


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit on an adaptive cluster behind Dask Gateway.")
    parser.add_argument("input", help="a path or URL that the workers can read too")
    parser.add_argument("-k", type=int, default=8, help="the number of clusters")
    parser.add_argument("--labels", help="a path or URL that the workers can write to")
    parser.add_argument("--model", default="model.json")
    parser.add_argument("--workers", type=int, default=10, help="the most to ask for")
    options = parser.parse_args()

    with Gateway() as gateway, gateway.new_cluster() as cluster, cluster.get_client():
        cluster.adapt(minimum=0, maximum=options.workers)
        model = dkmeans.KMeans(options.k, progress=True).fit(options.input)
        model.save(options.model)
        if options.labels:
            model.write_labels(options.input, options.labels)
    print(model.summary())


if __name__ == "__main__":
    main()
