"""A daily job on a real S3 server, with keys that have rights to one prefix only."""

import pytest
import s3fs

from benchmarks import seaweed
from benchmarks.proxy import Proxy
from tests.s3 import keep_clients_on_this_machine

pytestmark = pytest.mark.skipif(not seaweed.program(), reason=seaweed.NOT_INSTALLED)


@pytest.fixture(scope="module")
def server():
    with pytest.MonkeyPatch.context() as monkeypatch:
        keep_clients_on_this_machine(monkeypatch)
        with seaweed.seaweed(["team"]) as running:
            yield running


def test_the_keys_work_through_the_proxy_and_within_their_prefix_only(server):
    with Proxy(server.url) as proxy:
        fs = s3fs.S3FileSystem(**server.options("team", through=proxy.url))
        fs.pipe_file("bucket/team/a b", b"content")
        assert fs.cat_file("bucket/team/a b", start=1, end=4) == b"ont"
        for refused in (lambda: fs.pipe_file("bucket/other/a", b""), lambda: fs.ls("bucket")):
            with pytest.raises(PermissionError):
                refused()
