"""A column that nobody filled in is left out, and one that is filled in late is not."""

import numpy as np
import pandas as pd
import pytest

from dkmeans import open_dataset
from tests.io.reading import assert_same, read

FRAME = pd.DataFrame({"a": [1.5, 2.5], "notes": None, "b": [3.5, 4.5]})


def test_a_column_without_values_is_left_out_unless_it_is_named(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    FRAME.to_parquet(tmp_path / "t.parquet")
    for data in FRAME, tmp_path / "t.csv", tmp_path / "t.parquet":
        assert open_dataset(data).left_out == {"notes": "no values"}
        assert_same(read(data), FRAME[["a", "b"]])
        assert_same(read(data, columns="notes"), [[np.nan]] * 2)


def test_columns_without_names_keep_their_places():
    assert open_dataset(FRAME.set_axis(range(3), axis=1)).n_features == 3


@pytest.mark.parametrize(("last", "columns"), [("7", ("a", "notes")), ("call", ("a",)), ("", ("a",))])
def test_the_last_line_of_a_csv_file_can_decide(tmp_path, last, columns):
    (path := tmp_path / "t.csv").write_text("a,notes\n" + "1234567890.123456,\n" * 4000 + f"1.5,{last}\n")
    assert open_dataset(path).columns == columns


@pytest.mark.parametrize("name", ["0.parquet", "2.parquet"])
@pytest.mark.parametrize(("value", "columns"), [(7.5, ("a", "notes", "b")), ("call", ("a", "b"))])
def test_another_file_of_a_folder_can_decide(tmp_path, name, value, columns):
    FRAME.to_parquet(tmp_path / "1.parquet")
    FRAME.assign(notes=value).to_parquet(tmp_path / name)
    assert open_dataset(tmp_path).columns == columns
