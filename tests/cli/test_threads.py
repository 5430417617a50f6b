"""The flag --threads."""

import re

import pytest

from dkmeans.io.graphs.scheduling import local_threads


@pytest.mark.parametrize("n_threads", [1, 5])
def test_the_plan_has_the_threads_that_were_asked_for(run, n_threads, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.scan_setup._SMALL_WORK", 1)
    before = local_threads()
    assert re.search(rf"threads +{n_threads},", run(f"inspect rows.parquet --threads {n_threads}").stdout)
    assert local_threads() == before


@pytest.mark.parametrize(
    "line",
    [
        "fit rows.parquet",
        "sweep rows.parquet -k 2:3",
        "compare rows.parquet -k 2 --methods var-part",
        "predict model.json rows.parquet --labels labels.npy",
        "nearest model.json rows.parquet",
    ],
)
def test_every_command_that_reads_rows_takes_and_checks_it(run, line):
    run("fit rows.parquet -k 2 --model model.json")
    assert "--threads must be a whole number" in run(f"{line} --threads 0", 2).stderr
    run(f"{line} --threads 3")
