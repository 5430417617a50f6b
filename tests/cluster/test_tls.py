"""Clusters that admit only holders of a certificate."""

import json
import re
import subprocess
import sys
from functools import partial
from unittest import mock

import pytest

from dkmeans.cli import main
from tests.cluster.manifests import DEPLOY, compose, plain_host
from tests.cluster.processes import Deployment, listening

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")
ADMITTED = "Receive client connection"  # what the scheduler logs


@pytest.fixture(scope="module")
def hosts(tmp_path_factory, certificates):
    folder = tmp_path_factory.mktemp("hosts")
    with Deployment(plain_host, folder, n_workers=1, places={"/tls": certificates}) as deployment:
        yield deployment


@pytest.fixture
def fit(case, capsys):
    def run(*flags):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, ["fit", case.zarr, *case.flags, "--json", *flags])))
        return stop.value.code, *capsys.readouterr()

    return run


def tls_flags(authority, member):
    files = {"ca-file": authority / "ca.pem", "cert": member / "client.pem", "key": member / "client.key"}
    return [f"--tls-{name}={path}" for name, path in files.items()]


def test_a_client_with_a_certificate_gets_the_local_result(hosts, fit, case, certificates, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "2m")
    status, output, errors = fit(f"--scheduler=127.0.0.1:{hosts.port}", *tls_flags(*[certificates] * 2))
    assert (status, errors) == (0, "")
    assert json.loads(output)["fingerprint"] == case.local.fingerprint_
    assert ADMITTED in hosts.scheduler.errors
    assert listening(hosts.processes) == {"127.0.0.1"}


@pytest.mark.parametrize("client", ["plain", "no certificate", "authority alone", "another authority"])
def test_other_clients_are_refused(hosts, fit, certificates, tmp_path, monkeypatch, client):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "0.5s")
    subprocess.run([DEPLOY / "certificates.sh", tmp_path], check=True, capture_output=True)
    flags = tls_flags(certificates, tmp_path)[: {"authority alone": 1, "another authority": 3}.get(client, 0)]
    address = f"{'tcp' if client == 'plain' else 'tls'}://127.0.0.1:{hosts.port}"
    before = hosts.scheduler.errors.count(ADMITTED)
    status, output, errors = fit("--scheduler", address, *flags)
    assert (status, output) == (1, "")
    assert errors.startswith(f"error: cannot connect to the Dask scheduler at {address}")
    assert hosts.scheduler.errors.count(ADMITTED) == before


@pytest.mark.parametrize(("setting", "timeout"), [("{}", 10), ("{connect: 2m}", "2m")])
def test_the_wait_for_a_silent_scheduler_follows_dasks_files(fit, tmp_path, monkeypatch, setting, timeout):
    (tmp_path / "dask.yaml").write_text(f"distributed: {{comm: {{timeouts: {setting}}}}}")
    monkeypatch.setattr("dask.config.paths", [str(tmp_path)])
    monkeypatch.delenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", raising=False)
    with mock.patch("distributed.Client", side_effect=TimeoutError) as client:
        status, _, errors = fit("--scheduler=127.0.0.1:8786")
    assert (status, client.call_args.kwargs["timeout"]) == (1, timeout)
    assert "at 127.0.0.1:8786: no answer." in errors


def test_the_compose_overlay_runs_over_tls(case, certificates, tmp_path):
    containers = partial(compose, overlay="compose.tls.yaml")
    with Deployment(containers, tmp_path, n_workers=1, places={"/tls": certificates}) as cluster:
        client = cluster.start("client", "fit", case.zarr, *case.flags, "--json")
        assert client.wait() == 0, client.errors
        assert re.search(rf"Scheduler at: +tls://127.0.0.1:{cluster.port}\b", cluster.scheduler.errors)
        assert len(cluster.health_checks) == 2  # the scheduler's, and the worker's
        for command, process in cluster.health_checks:
            subprocess.run(command, env=process.environment, check=True)
    assert json.loads(client.output)["fingerprint"] == case.local.fingerprint_
