"""Runs SeaweedFS, a real S3 server, on 127.0.0.1.

    with seaweed(prefixes=["team"]) as server:
        fs = s3fs.S3FileSystem(**server.options())        # every right to s3://bucket
        fs = s3fs.S3FileSystem(**server.options("team"))  # rights to s3://bucket/team/ only

`make seaweedfs` installs the program. DKMEANS_WEED may name another copy.
"""

from __future__ import annotations

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

BUCKET = "bucket"
NOT_INSTALLED = "SeaweedFS is not installed. Run make seaweedfs, or name its program `weed` in DKMEANS_WEED"
_INSTALLED = Path(__file__).parent.parent / ".seaweedfs" / "bin" / "weed"
_SECONDS_TO_START = 90
_GRPC_OFFSET = 10_000


@dataclass(frozen=True)
class Seaweed:
    """A running server, which starts with the empty bucket s3://bucket."""

    url: str
    process_id: int

    def is_idle(self) -> bool:
        """Return whether it rests for a second. Now and then one spins on both cores from its start."""
        return psutil.Process(self.process_id).cpu_percent(1.0) < 50

    def options(self, prefix: str | None = None, *, through: str | None = None) -> dict:
        """Return storage options with the keys for one prefix, or the admin's. `through` is a proxy's URL."""
        key, secret = _keys(prefix)
        return {
            "key": key,
            "secret": secret,
            "endpoint_url": through or self.url,
            "client_kwargs": {"region_name": "us-east-1"},
        }


def program() -> str | None:
    """Return the path of `weed`, if it is installed."""
    return shutil.which(os.environ.get("DKMEANS_WEED") or _INSTALLED)


@contextmanager
def seaweed(prefixes: Iterable[str] = ()) -> Iterator[Seaweed]:
    """Run a server whose data lies in a temporary folder, with keys for each of these prefixes.

    It holds uploads back for its first 15 s or so, while its master warms up. So time none of the first.
    """
    if not (weed := program()):
        raise RuntimeError(f"{NOT_INSTALLED}.")
    for tries_left in 2, 1, 0:
        with _started(weed, prefixes := list(prefixes)) as server:
            if not tries_left or server.is_idle():
                yield server
                return


@contextmanager
def _started(weed: str, prefixes: list[str]) -> Iterator[Seaweed]:
    with tempfile.TemporaryDirectory(prefix="seaweed-") as name, open(Path(name, "log"), "wb") as log:
        Path(name, "s3.json").write_text(json.dumps(_accounts(prefixes)))
        ports = _free_ports()
        flags = {
            **ports,
            "dir": name,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.raftHashicorp": "true",  # the other kind takes many seconds to elect its only member
            "master.heartbeatInterval": "100ms",
            "master.electionTimeout": "300ms",
            "master.volumeSizeLimitMB": 1024,
            "volume.max": 64,
            "volume.minFreeSpace": "100MiB",
            "filer.localSocket": f"{name}/filer.sock",
            "s3": "true",
            "s3.config": f"{name}/s3.json",
            "s3.localSocket": f"{name}/s3.sock",
            "s3.port.iceberg": 0,
        }
        command = [os.path.abspath(weed), "server", *(f"-{flag}={value}" for flag, value in flags.items())]
        # It would take an account from AWS_* variables, and settings from the home folder.
        process = subprocess.Popen(command, cwd=name, env={"HOME": name}, stdout=log, stderr=log)
        try:
            server = Seaweed(f"http://127.0.0.1:{ports['s3.port']}", process.pid)
            _wait_until_it_stores(server, process, Path(log.name))
            yield server
        finally:
            process.kill()  # its data is about to be removed, and an orderly stop takes ten seconds
            process.wait()
            for flag, port in ports.items():  # no flag moves these sockets
                part = flag.partition(".")[0]
                Path(f"/tmp/seaweedfs-{part}-grpc-{port + _GRPC_OFFSET}.sock").unlink(missing_ok=True)


def _keys(prefix: str | None) -> tuple[str, str]:
    name = "admin" if prefix is None else f"for-{prefix.replace('/', '-')}"
    return f"dummy-key-{name}", f"dummy-secret-{name}"


def _accounts(prefixes: list[str]) -> dict:
    def account(prefix: str | None, actions: list[str]) -> dict:
        key, secret = _keys(prefix)
        return {"name": key, "credentials": [{"accessKey": key, "secretKey": secret}], "actions": actions}

    rights = ("Read", "Write", "List")
    scoped = [account(prefix, [f"{right}:{BUCKET}/{prefix}/*" for right in rights]) for prefix in prefixes]
    return {"identities": [account(None, ["Admin", *rights]), *scoped]}


def _free_ports() -> dict[str, int]:
    """Return a port for each of the server's flags.

    The parts find each other's gRPC port by adding 10,000 to the HTTP port, so both must be free. They
    are taken from below the ports that the system hands out by itself.
    """
    ports, candidates = {}, iter(range(12_000 + os.getpid() % 2000 * 4, 22_000))
    for flag in ("master.port", "volume.port", "filer.port", "s3.port"):
        ports[flag] = next(port for port in candidates if _are_free(port, port + _GRPC_OFFSET))
    return ports


def _are_free(*ports: int) -> bool:
    with ExitStack() as stack:
        try:
            for port in ports:
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def _wait_until_it_stores(server: Seaweed, process: subprocess.Popen, log: Path) -> None:
    """Create the bucket and store a first object, which makes the server set up its volumes."""
    import botocore.config
    import botocore.exceptions
    import botocore.session

    config = botocore.config.Config(retries={"total_max_attempts": 1}, proxies={}, read_timeout=20)
    key, secret = _keys(None)
    client = botocore.session.Session().create_client(
        "s3",
        "us-east-1",
        endpoint_url=server.url,
        aws_access_key_id=key,
        aws_secret_access_key=secret,
        config=config,
    )
    deadline, has_bucket = time.monotonic() + _SECONDS_TO_START, False
    with closing(client):
        while process.poll() is None and time.monotonic() < deadline:
            try:
                has_bucket = has_bucket or bool(client.create_bucket(Bucket=BUCKET))
                client.put_object(Bucket=BUCKET, Key="first", Body=bytes(4096))
                client.delete_object(Bucket=BUCKET, Key="first")
                return
            except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
                time.sleep(0.1)
    raise RuntimeError(f"SeaweedFS did not start. Its log ends:\n{log.read_text(errors='replace')[-2000:]}")
