"""Refuses files that are not CSV, although cutting their lines at commas or spaces would give numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dkmeans.errors import InputError
from dkmeans.io.formats import by_magic

_LOAD = "Load it with its own library, and pass the array or frame"
_TEXT = {
    r"""\s*(\{\s*["'}]|\[\s*([\[{]|"[^"\n]*"\s*,|[-+]?[\d.][\d.eE+-]*(,(?![^\n\]]*\))|\s+[-\d])))""": (
        f"JSON or the like. If each line is one object, end its name in .jsonl. If not: {_LOAD.lower()}"
    ),
    r"(?i)\s*<(\?xml|!doctype|!--|html|[a-z].*> *\n\s*(<|\Z))": f"XML or HTML. {_LOAD}",
    r"%YAML|(---\n)?(\w+:\n)?\s*- +(\w+: |\[|- )": f"YAML. {_LOAD}",
    r"%%MatrixMarket": "a Matrix Market file. Load it with scipy.io.mmread",
    r"(?i)(%.*\n|\s)*+@relation\s(?s:.*)@data\s*\{": f"sparse ARFF. {_LOAD}",
    r"([-+.\d ]*(?:'\S*)?\|\w* .*[a-zA-Z_]\w*:[-+.\d].*\n){2}": f"in Vowpal Wabbit's format. {_LOAD}",
}
# Any labels, pairs of an index and a value, and any comment.
_LIBSVM = re.compile(r"[-+.,\w]*+([ \t]+qid:\d+)?((?:[ \t]+\d+:[-+.\deE]++)++)[ \t]*(#.*)?")
_TIMES = re.compile(r"(\s*[0-2]?\d:[0-5]\d(\.\d+)?){1,2}")
_OPENING = re.compile(r"[\[({]\s*[-+]?[\d.][\d.eE+-]*$")
_CLOSING = re.compile(r"[-+]?[\d.][\d.eE+-]*\s*[\])}]")


def check_not_binary(head: bytes, sample: str, encoding: str | None, name: str) -> None:
    """Refuse a file that is not text.

    `head` are the first bytes, unpacked, and `encoding` is the one that the user gave.
    """
    if b"\0" in head and (found := by_magic(head)):
        raise InputError(f"{name} is not text but {found.name}. {found.advice or 'Unpack or rename it.'}")
    if 100 * len(re.findall("[\0-\x08]", sample)) > len(sample) and "\0" in sample:
        raise InputError(
            f"{name} is not text in {encoding}. Correct encoding= (--encoding), or leave it out."
            if encoding
            else f"{name} is not text: it holds binary data, or has been damaged. Give a CSV file."
        )


def check_not_markup(sample: str, name: str) -> None:
    """Refuse JSON, XML, HTML, YAML, Matrix Market, LIBSVM text and their like."""
    for pattern, what in _TEXT.items():
        if re.match(pattern, sample):
            raise InputError(f"{name} is not CSV but {what}.")
    lines = [line for line in sample.split("\n", 200)[:200] if line.strip() and line[0] != "#"]
    pairs = [match[2] for line in lines if (match := _LIBSVM.fullmatch(line))]
    n_bare = sum(len(line.split()) == 1 and ":" not in line for line in lines)  # rows of zeros
    if 2 * len(pairs) > len(lines) - n_bare and not all(map(_TIMES.fullmatch, pairs)):
        raise InputError(
            f"{name} is not CSV but in LIBSVM's format. Load it with sklearn.datasets.load_svmlight_file."
        )


def check_no_split_lists(columns: Sequence[Sequence[str]], delimiter: str, name: str) -> None:
    """Refuse a file whose lists in brackets the delimiter would split.

    Cutting `[1, 2, 3]` at its commas would make text of the first and last number.
    """

    def mostly(pattern: re.Pattern[str], cells: Sequence[str]) -> bool:
        return 2 * sum(bool(pattern.search(cell)) for cell in cells[:20]) > len(cells[:20])

    first = next((at for at, cells in enumerate(columns) if mostly(_OPENING, cells)), None)
    if first is not None and any(mostly(_CLOSING, cells) for cells in columns[first + 1 :]):
        raise InputError(
            f"{name} holds lists in brackets, beginning with {columns[first][0]!r:.40}, which cutting its "
            f"lines at {delimiter!r} would tear apart. Remove the brackets, or store the lists in Parquet."
        )
