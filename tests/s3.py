"""A mock of S3 (moto) on this machine, with dummy keys."""

import functools
import logging
import uuid
from contextlib import contextmanager

import pytest

from benchmarks.proxy import Proxy

ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "no-such-file",
    "AWS_SHARED_CREDENTIALS_FILE": "no-such-file",
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
}


class Bucket:
    """An empty bucket of the mock, behind a proxy that logs and fails requests.

    `url` and `options` reach it through `proxy`. `fs` is a file system that goes around the proxy.
    """

    def __init__(self, proxy, key="dummy-key-7d2e"):
        import s3fs

        self.proxy, self.name = proxy, f"bucket-{uuid.uuid4().hex[:8]}"
        self.url = f"s3://{self.name}"
        self.options = {
            "key": key,
            "secret": "dummy-secret-4f1c9a",
            "endpoint_url": proxy.url,
            "client_kwargs": {"region_name": "us-east-1"},
        }
        self.direct_options = {**self.options, "endpoint_url": proxy.upstream, "use_listings_cache": False}
        self.fs = s3fs.S3FileSystem(**self.direct_options)
        self.fs.call_s3("create_bucket", Bucket=self.name)

    def keys(self, prefix=""):
        """Return the sorted keys that start with a prefix."""
        return sorted(key for key in list(self._backend.get_bucket(self.name).keys) if key.startswith(prefix))

    def files(self, prefix):
        """Return the content of each object that starts with a prefix, by the rest of its key."""
        return {
            key[len(prefix) :]: self._backend.get_object(self.name, key).value for key in self.keys(prefix)
        }

    def put(self, prefix, files):
        """Store files as `files` returns them."""
        for rest, content in files.items():
            self._backend.put_object(self.name, prefix + rest, content)

    @property
    def _backend(self):
        """The mock's own objects, which are far quicker to reach than by a request."""
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]


def keep_clients_on_this_machine(monkeypatch):
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)


@functools.cache
def _mock_url():
    """Start the mock, which serves all tests of this process: each has a bucket of its own."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    return f"http://127.0.0.1:{server.get_host_and_port()[1]}"


@contextmanager
def _mock_bucket(monkeypatch):
    keep_clients_on_this_machine(monkeypatch)
    with Proxy(_mock_url()) as proxy:
        yield Bucket(proxy)


@pytest.fixture
def bucket(monkeypatch):
    """Yield a `Bucket`."""
    with _mock_bucket(monkeypatch) as made:
        yield made


@pytest.fixture
def s3(monkeypatch):
    """Yield the URL of an empty bucket and the storage options that open it."""
    with _mock_bucket(monkeypatch) as made:
        yield made.url, {**made.options, "endpoint_url": made.proxy.upstream}
