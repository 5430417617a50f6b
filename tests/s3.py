"""An S3-protocol server on this machine, with dummy keys."""

import uuid

import pytest

_SECRET = "dummy-secret-4f1c9a"
_ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "no-such-file",
    "AWS_SHARED_CREDENTIALS_FILE": "no-such-file",
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
}


@pytest.fixture
def s3(monkeypatch):
    """Yield the URL of an empty bucket and the storage options that open it."""
    import s3fs
    from moto.server import ThreadedMotoServer

    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name, value in _ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        options = {
            "key": "dummy-key-7d2e",
            "secret": _SECRET,
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "client_kwargs": {"region_name": "us-east-1"},
        }
        bucket = f"bucket-{uuid.uuid4().hex[:8]}"
        s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket=bucket)
        yield f"s3://{bucket}", options
    finally:
        server.stop()
