"""Runs commands in this process, in an empty folder that holds rows.parquet."""

import signal
import warnings

import pandas as pd
import pytest
from click.testing import CliRunner

from dkmeans import DkmeansWarning
from dkmeans.cli import _dkmeans
from tests.samples import mixture


@pytest.fixture
def frame():
    return pd.DataFrame(mixture(300, 3, 4), columns=["a", "b", "c"])


@pytest.fixture
def run(frame, tmp_path, monkeypatch):
    """A function from a command line to its result. It checks the exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    frame.to_parquet("rows.parquet")

    def invoke(line, status=0):
        with warnings.catch_warnings():
            warnings.simplefilter("always", DkmeansWarning)
            result = CliRunner().invoke(_dkmeans, line, prog_name="dkmeans", catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    handler = signal.getsignal(signal.SIGTERM)
    yield invoke
    signal.signal(signal.SIGTERM, handler)
