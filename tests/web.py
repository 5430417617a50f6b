"""A web server for a folder, which logs, delays and fails requests as `benchmarks.proxy.Proxy` does."""

import re
from contextlib import contextmanager
from email.utils import formatdate
from pathlib import Path
from urllib.parse import quote

from benchmarks.proxy import PIECE_BYTES, Answer, Server


class Web(Server):
    """Serves the files of `folder` under `url`. Each option turns off something that not all servers have."""

    def __init__(self, folder, *, ranges=True, etags=True, dates=True, index_pages=True, latency=0.0):
        self.folder = Path(folder)
        self.ranges, self.etags, self.dates, self.index_pages = ranges, etags, dates, index_pages
        super().__init__(latency)

    @contextmanager
    def answering(self, request, target, body):
        path = self.folder / request.path.lstrip("/")
        if request.method not in ("GET", "HEAD"):
            yield Answer.of(405)
        elif path.is_file() and not request.path.endswith("/"):
            with path.open("rb") as file:
                yield self._file(request, file, path.stat())
        elif path.is_dir() and self.index_pages:
            yield _index_page(request, path)
        else:
            yield Answer.of(404)

    def _file(self, request, file, stat):
        size, headers = stat.st_size, {"content-type": "application/octet-stream"}
        if self.dates:
            headers["last-modified"] = formatdate(stat.st_mtime, usegmt=True)
        if self.etags:
            headers["etag"] = f'"{stat.st_mtime_ns:x}-{size:x}"'
            if request.headers.get("if-match", "*") not in ("*", headers["etag"]):
                return Answer.of(412)
        status, span = 200, range(size)
        if self.ranges:
            headers["accept-ranges"] = "bytes"
            if asked := re.fullmatch(r"bytes=(\d+)-(\d*)|bytes=(-\d+)", request.headers.get("range", "")):
                first, last, from_end = asked.groups()
                if not (span := span[int(first or from_end) : int(last) + 1 if last else None]):
                    return Answer(416, {"content-range": f"bytes */{size}"})
                status, headers["content-range"] = 206, f"bytes {span[0]}-{span[-1]}/{size}"
        file.seek(span.start)
        pieces = (file.read(min(PIECE_BYTES, span.stop - start)) for start in span[::PIECE_BYTES])
        return Answer(status, {**headers, "content-length": str(len(span))}, pieces)


def _index_page(request, folder):
    if not request.path.endswith("/"):
        return Answer(301, {"location": f"{quote(request.path)}/", "content-length": "0"})
    links = [quote(path.name) + ("/" if path.is_dir() else "") for path in sorted(folder.iterdir())]
    items = "".join(f'<li><a href="{link}">{link}</a></li>' for link in links)
    return Answer.of(200, f"<html><body><ul>{items}</ul></body></html>".encode(), "text/html")
