"""Fits on workers that run as SLURM jobs. Needs dask-jobqueue, and a file system that all nodes share.

    deploy/certificates.sh ~/dkmeans-tls
    python deploy/slurm.py /shared/events.parquet -k 32 --tls ~/dkmeans-tls --interface ib0 --jobs 10

If it is stopped, the same command resumes. Adapt `cluster_of` to your site. A job that times out is
replaced; one that fails before its worker has joined is not, and its slurm-*.out says why.
"""

import argparse
import shlex
import signal
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client, Security

import dkmeans


def cluster_of(options: argparse.Namespace) -> SLURMCluster:
    tls = options.tls.resolve()
    # Every user of a shared machine reaches the scheduler, and without TLS could run code as you.
    security = Security(
        require_encryption=True,
        tls_ca_file=str(tls / "ca.pem"),
        **{
            f"tls_{role}_{kind}": str(tls / f"{role}.{suffix}")
            for role in ("scheduler", "worker", "client")
            for kind, suffix in (("cert", "pem"), ("key", "key"))
        },
    )
    return SLURMCluster(
        job_name="dkmeans",
        queue=options.queue,
        cores=16,
        processes=1,  # Dask does not notice the end of a job that has more, and so never replaces it
        memory="64GB",
        walltime="04:00:00",
        interface=options.interface,
        security=security,
        local_directory="${TMPDIR:-/tmp}",
        job_script_prologue=["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"],
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit on workers that run as SLURM jobs.")
    parser.add_argument("input")
    parser.add_argument("-k", type=int, default=8, help="the number of clusters")
    parser.add_argument("--tls", type=Path, required=True, help="the folder that certificates.sh filled")
    parser.add_argument("--interface", required=True, help="the network between the nodes, such as ib0")
    parser.add_argument("--queue")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--output", type=Path, default=Path("dkmeans-output"), help="a shared folder")
    parser.add_argument("--dry-run", action="store_true", help="print the job script and submit nothing")
    options = parser.parse_args()
    if shlex.quote(tls := str(options.tls.resolve())) != tls:  # it goes into the job script unquoted
        parser.error(f"a job cannot open {tls}. Move the certificates to a path of letters, digits and /._-")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs are cancelled
    with cluster_of(options) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)  # replaces jobs that time out
        with Client(cluster):
            model = dkmeans.KMeans(options.k, checkpoint=options.output / "checkpoint").fit(options.input)
            model.save(options.output / "model.json")
            model.write_labels(options.input, options.output / "labels.parquet", overwrite=True)
    print(model.summary())


if __name__ == "__main__":
    main()
