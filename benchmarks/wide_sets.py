"""Builds real, wide sets from Debian's packages. They are kept beside the benchmarks' Python.

`fashion` is Zalando Research's Fashion-MNIST (MIT). `text256` is WordLlama's (MIT) embedding of each
definition in Princeton's WordNet and in the GCIDE dictionary (GPL). `tfidf` and `hashed` are the same
texts as sparse rows. Rows are in source order, so a prefix is no fair sample.
"""

from __future__ import annotations

import gzip
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import data
from benchmarks.harness import Bench, Unavailable, installed

_FOLDER = Path(sys.prefix, "dkmeans-sets")
_MARKUP = "|".join([r"\[[^]]*]", r"\\[^\\\n]*\\", "[{}]", r"--[A-Z][\w. ]*"])  # notes, sounds, links, authors


def path_of(name: str, bench: Bench) -> str:
    """Of a .npy file of float32."""
    if bench.toy:
        np.save(path := bench.folder / f"{name}.npy", data.mixture(2000, 64, 8))
    elif not (path := _FOLDER / f"{name}.npy").exists():
        if not (shutil.which("apt-get") and installed("wordllama")):
            raise Unavailable("building the real sets takes apt-get and the wordllama package")
        _FOLDER.mkdir(exist_ok=True)
        np.save(partial := _FOLDER / "partial.npy", {"fashion": _fashion, "text256": _text256}[name]())
        partial.replace(path)
    return str(path)


def sparse_path_of(name: str, bench: Bench) -> str:
    """Of a .npz file."""
    from sklearn.feature_extraction.text import HashingVectorizer, TfidfVectorizer

    if bench.toy:
        sp.save_npz(
            path := bench.folder / f"{name}.npz", sp.random_array((500, 5000), density=0.002, rng=0).tocsr()
        )
    elif not (path := _FOLDER / f"{name}.npz").exists():
        if not shutil.which("apt-get"):
            raise Unavailable("building the real sets takes apt-get")
        _FOLDER.mkdir(exist_ok=True)
        vectorizer = HashingVectorizer(stop_words="english")
        if name == "tfidf":
            vectorizer = TfidfVectorizer(min_df=3, stop_words="english", sublinear_tf=True, dtype=np.float32)
        sp.save_npz(partial := _FOLDER / "partial.npz", vectorizer.fit_transform(_texts()).sorted_indices())
        partial.replace(path)
    return str(path)


@contextmanager
def _shared_files(package: str) -> Iterator[Path]:
    """What the package would install under /usr/share."""
    with tempfile.TemporaryDirectory() as folder:
        if subprocess.run(["apt-get", "-qq", "download", package], cwd=folder).returncode:
            raise Unavailable(f"apt-get cannot download {package}; try apt-get update")
        subprocess.run(["dpkg", "--extract", *Path(folder).glob("*.deb"), folder], check=True)
        yield Path(folder, "usr", "share")


def _fashion() -> np.ndarray:
    with _shared_files("dataset-fashion-mnist") as share:
        files = sorted(share.rglob("*-images-idx3-ubyte.gz"), reverse=True)  # the training set first
        pixels = [np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=16) for file in files]
    return np.concatenate(pixels).reshape(-1, 28 * 28).astype(np.float32)


def _text256() -> np.ndarray:
    import wordllama

    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    return model.embed(_texts(), norm=True)


def _texts() -> list[str]:
    texts = dict.fromkeys([*_wordnet(), *_gcide()])
    return [text for text in texts if len(re.findall("[a-zA-Z]{2,}", text)) > 3]


def _wordnet() -> Iterator[str]:
    """A line has an offset, three codes, the sense's first word, more fields, and a gloss after a bar."""
    with _shared_files("wordnet-base") as share:
        for kind in ("noun", "verb", "adj", "adv"):
            lines = (share / "wordnet" / f"data.{kind}").read_text("latin-1")
            for word, gloss in re.findall(r"^\d+ \S+ \S+ \S+ ([^ (]*)[^|\n]*\|(.*)", lines, re.M):
                yield f"{word.replace('_', ' ')}: {gloss.strip()}"


def _gcide() -> Iterator[str]:
    with _shared_files("dict-gcide") as share:
        whole = gzip.decompress((share / "dictd" / "gcide.dict.dz").read_bytes()).decode("latin-1")
    for entry in re.split(r"\n\s*\n", whole):
        words = " ".join(re.sub(_MARKUP, " ", entry).split())
        yield re.sub(r"^\d+\. ?", "", words)  # the number of the sense
