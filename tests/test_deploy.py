"""The deploy files against their schemas and each other. tests/cluster runs their commands."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
from importlib import metadata

import jsonschema
import pytest
import yaml

from tests.cluster.manifests import DEPLOY, ROOT, dockerfile, image_environment, kubernetes, load
from tests.cluster.processes import Process

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")
MANIFESTS = {"DaskCluster": "kubernetes/cluster.yaml", "DaskJob": "kubernetes/job.yaml"}


def shipped(package, name):
    """A file of an installed package, which need not be imported for it."""
    (file,) = (file for file in metadata.files(package) if file.as_posix().endswith(name))
    return file.read_text("utf-8")


def closed(schema):
    """Kubernetes drops unknown keys in silence. This schema refuses them."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(inner) for name, inner in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    if schema.get("format") == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
        schema["type"] = ["integer", "string"]
    return schema


def faults_of(manifest):
    definition = shipped("dask-kubernetes", f"crds/{manifest['kind'].lower()}.yaml")
    spec = yaml.load(definition, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = (v for v in spec["versions"] if f"{spec['group']}/{v['name']}" == manifest["apiVersion"])
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    return [error.message for error in validator.iter_errors(manifest["spec"])]


def run(*command, **environment):
    environment = {"PATH": "/usr/bin:/bin", "PYTHONPATH": str(ROOT), **environment}
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)


def stand_in(folder, name, script):
    """A program of that name, which notes its arguments in the file `calls`. Returns a PATH that finds it."""
    (folder / name).write_text(f'#!/bin/sh\necho "$@" >>{folder}/calls\n{script}')
    (folder / name).chmod(0o755)
    return f"{folder}:{os.path.dirname(sys.executable)}:/usr/bin:/bin"


def ending_with(folder, name, statuses):
    """It exits with each status in turn."""
    return stand_in(folder, name, f'exit $(echo {statuses} | cut -d " " -f $(wc -l <{folder}/calls))')


def calls(folder):
    return (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize("name", ["compose.yaml", "compose.tls.yaml"])
def test_compose_files_follow_the_schema(name):
    schema = json.loads(shipped("check-jsonschema", "vendor/compose-spec.json"))
    kind = jsonschema.validators.validator_for(schema, default=jsonschema.Draft7Validator)
    validator, document = kind(schema), load(name)
    assert [error.message for error in validator.iter_errors(document)] == []
    document["services"]["worker"]["comand"] = "misspelt"
    assert not validator.is_valid(document)


def test_compose_publishes_on_this_machine_alone_and_can_scale():
    services = load("compose.yaml")["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    assert not {"ports", "container_name"} & services["worker"].keys()
    assert "depends_on" not in services["client"]  # by which `run` would undo --scale, and the overlay


@pytest.mark.parametrize("kind", MANIFESTS)
def test_kubernetes_manifests_follow_the_operators_schemas(kind):
    manifest = load(MANIFESTS[kind])
    assert manifest.keys() == {"apiVersion", "kind", "metadata", "spec"}
    assert (manifest["kind"], faults_of(manifest)) == (kind, [])
    cluster = manifest["spec"]["cluster"]["spec"] if kind == "DaskJob" else manifest["spec"]
    cluster["worker"]["spec"]["containers"][0]["arg"] = "misspelt"
    assert faults_of(manifest) == ["Additional properties are not allowed ('arg' was unexpected)"]


def test_both_manifests_hold_the_same_cluster_under_the_network_policy():
    lasting, job = map(load, MANIFESTS.values())
    names = [manifest["metadata"]["name"] for manifest in (lasting, job)]
    clusters = lasting["spec"], job["spec"]["cluster"]["spec"]
    services = [cluster["scheduler"]["service"] for cluster in clusters]
    assert [service["selector"].pop("dask.org/cluster-name") for service in services] == names
    assert clusters[0] == clusters[1]
    assert services[0]["type"] == "ClusterIP"
    policy = load("kubernetes/network-policy.yaml")["spec"]
    assert policy["podSelector"]["matchExpressions"][0]["values"] == names


@on_linux
@pytest.mark.parametrize("statuses", ["0", "2", "1 0", "1 2", "1 1 1"])
def test_the_job_tries_a_few_times_and_then_ends_so_that_its_cluster_is_removed(tmp_path, statuses):
    pod = load("kubernetes/job.yaml")["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    result = run(*kubernetes("client").command, PATH=ending_with(tmp_path, "dkmeans", f"{statuses} 99"))
    assert result.returncode == int(statuses[-1])
    assert calls(tmp_path) == [" ".join(pod["containers"][0]["args"][1:])] * len(statuses.split())


@on_linux
@pytest.mark.parametrize("program", ["dkmeans", "dask"])
def test_the_scripts_that_try_again_pass_a_stop_on_and_end(tmp_path, program):
    path = stand_in(tmp_path, program, "trap 'exit 1' TERM; touch ready; while :; do sleep 0.02; done")
    host = [DEPLOY / "host.sh", "worker", "127.0.0.1:8786"]
    command = host if program == "dask" else kubernetes("client").command
    with Process(command, {"PATH": path}, tmp_path, "script") as script:
        script.wait_for((tmp_path / "ready").exists)
        os.kill(script.pid, signal.SIGTERM)
        assert script.wait() == 1
    assert len(calls(tmp_path)) == 1


def test_the_image_has_every_extra_that_reads_or_writes():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (installed,) = re.findall(r"dkmeans\[(.*?)\]", (DEPLOY / "Dockerfile").read_text())
    assert set(installed.split(",")) == extras.keys() - {"bench", "demo", "docs", "lint", "test", "topics"}


def test_the_image_is_not_root_and_sets_threads_and_kernel_cache():
    assert [argument for name, argument in dockerfile() if name == "USER"] == ["1000"]
    environment = image_environment()
    assert {environment[f"{library}_NUM_THREADS"] for library in ("OMP", "OPENBLAS", "MKL")} == {"1"}
    steps = " ".join(argument for name, argument in dockerfile() if name == "RUN")
    assert f"install -d -m 1777 {environment['NUMBA_CACHE_DIR']} {environment['TMPDIR']}" in steps
    assert "dkmeans compile" in steps


def test_the_build_context_holds_what_the_image_needs():
    kept = [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line.startswith("!")]
    assert {"pyproject.toml", "README.md", "LICENSE", "dkmeans"} <= set(kept)
    assert all((ROOT / name).exists() for name in kept)


@on_linux
def test_certificates_are_private_and_never_replaced(tmp_path):
    assert run(DEPLOY / "certificates.sh", tmp_path).returncode == 0
    roles = "scheduler", "worker", "client"
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert files.keys() == {"ca.pem", *(f"{role}.{suffix}" for role in roles for suffix in ("pem", "key"))}
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    members = (tmp_path / f"{role}.pem" for role in roles)
    assert run("openssl", "verify", "-x509_strict", "-CAfile", tmp_path / "ca.pem", *members).returncode == 0
    assert run(DEPLOY / "certificates.sh", tmp_path).returncode == 2
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files


@on_linux
def test_a_refusal_to_make_certificates_changes_nothing(tmp_path):
    assert run(DEPLOY / "certificates.sh", tmp_path, "1y").stderr.startswith("error: DAYS")
    (tmp_path / "ca.key").write_text("of another authority")
    assert "holds ca.key already" in run(DEPLOY / "certificates.sh", tmp_path).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"ca.key": "of another authority"}


@on_linux
@pytest.mark.parametrize("statuses", ["2", "1 " * 9 + "1", "1 " * 9 + "0 " + "1 " * 9 + "1"])
def test_the_host_script_starts_a_worker_again_unless_that_is_in_vain(tmp_path, statuses):
    path = ending_with(tmp_path, "dask", f"{statuses} 2")
    result = run(DEPLOY / "host.sh", "worker", "127.0.0.1:8786", PATH=path)
    assert (result.returncode, len(calls(tmp_path))) == (int(statuses[-1]), len(statuses.split()))


@on_linux
@pytest.mark.parametrize("flag", ["--nthreads=2", "--interface=lo", "--host=localhost", "--help"])
def test_the_host_script_chooses_a_workers_address_unless_told(tmp_path, flag):
    path = ending_with(tmp_path, "dask", "0 2" if flag == "--help" else "2 2")
    run(DEPLOY / "host.sh", "worker", "localhost:8786", flag, PATH=path, DKMEANS_TLS="none")
    (call,) = calls(tmp_path)
    assert call.endswith(flag)
    assert ("--host 127.0.0.1" in call) == (flag == "--nthreads=2")


@on_linux
def test_the_host_script_names_a_missing_certificate(tmp_path):
    path = ending_with(tmp_path, "dask", "2 2")
    result = run(DEPLOY / "host.sh", "worker", "127.0.0.1:8786", PATH=path, DKMEANS_TLS=str(tmp_path))
    assert result.stderr.startswith(f"error: cannot read {tmp_path}/ca.pem")


@on_linux
def test_the_host_script_opens_no_port_to_a_network_without_tls_unless_told_to(tmp_path):
    (tmp_path / "dask").write_text('#!/bin/sh\necho "$@"')  # it only prints, so nothing listens
    (tmp_path / "dask").chmod(0o755)
    command = DEPLOY / "host.sh", "scheduler", "node1.invalid:8786"
    refused = run(*command, PATH=str(tmp_path))
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "could run code" in refused.stderr
    trusted = run(*command, PATH=str(tmp_path), DKMEANS_TLS="none")
    assert trusted.stdout.startswith("scheduler --protocol tcp --host node1.invalid --port 8786")
    assert run(DEPLOY / "host.sh", "worker", PATH=str(tmp_path)).stderr.startswith("usage:")


@on_linux
def test_the_slurm_job_script_starts_workers_that_dask_understands(tmp_path):
    from distributed.cli.dask_worker import main as worker

    assert run(DEPLOY / "certificates.sh", tmp_path).returncode == 0
    flags = ["--tls", tmp_path, "--interface", "lo", "--queue", "long", "--dry-run"]
    result = run(sys.executable, DEPLOY / "slurm.py", "events.parquet", *flags, HOME=str(tmp_path))
    assert result.returncode == 0, result.stderr
    lines = result.stdout.strip().splitlines()
    assert {"#SBATCH -p long", "#SBATCH --cpus-per-task=16", "#SBATCH -t 04:00:00"} <= set(lines)
    given = worker.make_context("worker", shlex.split(lines[-1])[3:]).params
    assert given["scheduler"].startswith("tls://127.0.0.1:")
    assert (given["nthreads"], given["n_workers"], given["interface"]) == (16, None, "lo")
    assert given["tls_cert"] == str(tmp_path / "worker.pem")
    assert not given["preload_argv"]  # where Dask puts the flags that it does not know
