"""Times this checkout against another commit, and checks that both give the same bits."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks import data
from benchmarks.harness import ROOT, Bench, in_new_process, timed
from benchmarks.pages import comparison, table
from benchmarks.wide_sets import path_of


def _cases(bench: Bench) -> Iterator[tuple[str, str, int, dict[str, Any]]]:
    for name, k in data.WIDE_FITS[:1] if bench.toy else data.WIDE_FITS:
        yield f"{name}, K={k:,}: the default fit", path_of(name, bench), bench.clusters(k), {}
    for name, x, k in chain(data.generated_cases(bench), data.real_cases(bench)):
        path, start = data.as_npy(x := x.astype(np.float32), bench.folder), data.some_rows(x, k)
        yield f"{name}: 50 iterations", path, k, {"init": start, "max_iter": 50, "tol": 0}
        yield f"{name}: the tree and one assignment", path, k, {"max_iter": 0}


def _fit(root: Path, path: str, k: int, settings: dict[str, Any], toy: bool) -> tuple[float, str]:
    sys.path.insert(0, str(root))
    import dkmeans

    assert Path(dkmeans.__file__).is_relative_to(root)
    x = np.load(path)
    dkmeans.KMeans(min(k, 300), max_iter=3).fit(x[:3000])  # loads the kernels
    return timed(lambda: dkmeans.KMeans(k, **settings).fit(x).fingerprint_, toy)


@click.command()
@click.argument("commit")
@click.option("--only", default="", metavar="TEXT", help="Run only the cases whose name holds this.")
@click.option("--toy", is_flag=True, help="Tiny data, only to see that it works.")
def main(commit: str, only: str, toy: bool) -> None:
    """COMMIT may also be a folder that holds one. Nothing else should run meanwhile."""
    with tempfile.TemporaryDirectory(prefix="dkmeans-benchmark-") as folder:
        bench, rows = Bench(Path(folder), toy), []
        if not (other := Path(commit).resolve()).is_dir():
            subprocess.run(["git", "clone", "--quiet", ROOT, other := bench.folder / "other"], check=True)
            subprocess.run(["git", "-C", other, "checkout", "--quiet", commit], check=True)
        roots = (other if (other / "dkmeans").exists() else other / "src"), ROOT
        for name, *case in (case for case in _cases(bench) if only in case[0]):
            (then, old_bits), (now, bits) = (in_new_process(_fit, root, *case, toy) for root in roots)
            assert bits == old_bits, name
            rows.append(comparison(name, then, now))
            click.echo(": ".join(rows[-1]), err=True)
    click.echo(table(["Fit", "That commit / this checkout", "Ratio"], rows))


if __name__ == "__main__":
    main()
