"""The servers on which the tests and benchmarks of stores rely."""

import http.client
from contextlib import closing

import pytest

from benchmarks.proxy import Cut, Proxy, Refuse, Reset, Stall
from tests.cluster.processes import wait_until
from tests.s3 import bucket  # noqa: F401
from tests.web import Web

CONTENT = bytes(range(256)) * 10_000


@pytest.fixture
def web(tmp_path):
    (tmp_path / "a b").write_bytes(CONTENT)
    with Web(tmp_path) as server:
        yield server


def connect(server, timeout=200):
    return closing(http.client.HTTPConnection("127.0.0.1", server.server_port, timeout=timeout))


def ask(connection, method="GET", path="/a%20b", **headers):
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read()


def test_the_proxy_passes_ranges_and_the_host_over_one_connection_and_logs_them(web):
    with Proxy(web.url) as proxy, connect(proxy) as connection:
        assert ask(connection) == (200, CONTENT)
        first_socket = connection.sock
        assert ask(connection, "HEAD") == (200, b"")
        assert ask(connection, range="bytes=5-9") == (206, CONTENT[5:10])
        assert ask(connection, path="/a%20b?x=1&y", range="bytes=-3") == (206, CONTENT[-3:])
        assert ask(connection, range=f"bytes={len(CONTENT)}-") == (416, b"")
        assert connection.sock is first_socket
    assert [request.n_bytes for request in proxy.log] == [len(CONTENT), 0, 5, 3, 0]
    assert (proxy.log[3].path, proxy.log[3].query, proxy.log[3].status) == ("/a b", {"x": "1", "y": ""}, 206)
    assert {request.headers["host"] for request in web.log} == {f"127.0.0.1:{proxy.server_port}"}


@pytest.mark.parametrize(
    ("fault", "error", "n_carried_out"),
    [
        (Reset(), ConnectionResetError, 0),
        (Reset(carried_out=True), ConnectionResetError, 1),
        (Cut(), http.client.IncompleteRead, 1),
        (Stall(), TimeoutError, 0),
        (Stall(0.5), TimeoutError, 1),
    ],
)
def test_a_rule_breaks_the_connection(web, fault, error, n_carried_out):
    with Proxy(web.url) as proxy, connect(proxy, 0.5 if error is TimeoutError else 200) as connection:
        proxy.rule = lambda request: fault
        with pytest.raises(error):
            ask(connection)
        wait_until(lambda: len(web.log) >= n_carried_out)  # the client may give up first
    assert len(web.log) == n_carried_out


def test_the_web_server_can_do_without_ranges_and_index_pages(web):
    with connect(web) as connection:
        assert b'href="a%20b"' in ask(connection, path="/")[1]
        assert ask(connection, **{"if-match": '"another"'})[0] == 412
        web.ranges = web.index_pages = web.etags = False
        assert ask(connection, range="bytes=5-9", **{"if-match": '"another"'}) == (200, CONTENT)
        assert ask(connection, path="/")[0] == 404


def test_an_s3_client_uploads_through_the_proxy_and_is_refused_by_it(bucket):  # noqa: F811
    import s3fs

    fs = s3fs.S3FileSystem(**bucket.options)
    fs.pipe_file(f"{bucket.url}/a", CONTENT)
    assert (bucket.keys(), bucket.proxy.log[-1].n_uploaded) == (["a"], len(CONTENT))
    assert fs.cat_file(f"{bucket.url}/a") == CONTENT
    bucket.proxy.rule = lambda request: Refuse(403)
    with pytest.raises(PermissionError, match="AccessDenied"):
        fs.pipe_file(f"{bucket.url}/b", CONTENT)
    assert bucket.keys() == ["a"]
