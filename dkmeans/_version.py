"""What this copy of dkmeans is, so that results and workers can be matched with it."""

import hashlib
from pathlib import Path

__version__ = "0.3.0"

# Rises only when the arithmetic's definition changes, and so with it the bits of a result.
METHOD_VERSION = 1

# Taken on import: a process goes on running the old code when its files are replaced.
_SOURCES = sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix)
CODE = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in _SOURCES)).hexdigest()[:12]
