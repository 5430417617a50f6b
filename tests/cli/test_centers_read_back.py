"""The CSV file of `--centers` starts another fit, whatever the columns are called."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dkmeans.cli import _dkmeans


@pytest.mark.parametrize(
    "names", [["-log10p", "+/-", "=a"], ["2019", "2020", "7"], [" a", "b;c\n", "NA"], None]
)
def test_centres_are_read_back(tmp_path, monkeypatch, names):
    monkeypatch.chdir(tmp_path)
    rows, data = np.random.default_rng(0).random((30, 3)), "x.parquet" if names else "x.npy"
    if names:
        pd.DataFrame(rows, columns=names).to_parquet(data)
    else:
        np.save(data, rows)

    def centers(*flags):
        result = CliRunner().invoke(_dkmeans, ["fit", data, "-k", "2", "--json", *flags])
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)["centers"]

    assert centers("--centers", "c.csv") == centers("--init", "c.csv", "--max-iter", "0")
