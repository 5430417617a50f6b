"""No line of a CSV file becomes a row, or ceases to be one, without a word."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dkmeans
from dkmeans import DkmeansWarning, InputError, open_dataset
from tests.io.reading import assert_same, read, values_of

NUMBERS_AS_NAMES = {
    "positions": range(4),
    "from one": range(1, 8),
    "two years": [2023, 2024],
    "falling years": range(2023, 2013, -1),
    "months": range(202401, 202407),
    "wavenumbers": range(4000, 398, -200),
    "wavelengths": [400.5, 412.25, 443.0, 490.75, 555.5],
    "ids": [101, 57, 230, 12],
}


def rows_and_messages(path):
    """The number of rows that were read, and all that was said about the header."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            n_rows = len(values_of(open_dataset(path)._source()))
        except InputError as error:
            return None, str(error)
    return n_rows, " ".join(text for each in caught if "taken as" in (text := str(each.message)))


@pytest.mark.parametrize("corner", [False, None, "customer"])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("names", NUMBERS_AS_NAMES.values(), ids=NUMBERS_AS_NAMES)
def test_a_header_of_numbers_is_found_or_asked_about(tmp_path, names, whole, corner):
    rng, shape = np.random.default_rng(0), (50, len(names))
    values = rng.poisson(20, shape) if whole else rng.random(shape).round(4)
    index = pd.Index([f"c{i}" for i in range(50)], name=corner or None)
    pd.DataFrame(values, index, names).to_csv(path := tmp_path / "rows.csv", index=corner is not False)
    n_rows, said = rows_and_messages(path)
    assert n_rows == 50 or "--header" in said
    assert_same(read(path, header=True), values)


@pytest.mark.parametrize("names", [[0], [0.1, 0.5, 0.25]])
def test_names_amid_the_values_are_noticed_by_their_spelling(tmp_path, names):
    values = np.random.default_rng(0).random((20, len(names)))
    pd.DataFrame(values, columns=names).to_csv(path := tmp_path / "rows.csv", index=False)
    assert "--header" in rows_and_messages(path)[1]


def test_a_header_of_numbers_that_is_repeated_is_no_row(tmp_path):
    text = pd.DataFrame(np.random.default_rng(0).random((2000, 3))).to_csv(index=False)
    (path := tmp_path / "rows.csv").write_text(2 * text)
    with pytest.raises(InputError, match=r"line 2,002 .* repeats the header"):
        read(path, header=True)


@pytest.mark.parametrize("width", [1, 2, 3, 8, 40])
def test_ordinary_rows_raise_no_doubt(tmp_path, width):
    rng = np.random.default_rng(width)
    for values in rng.normal(size=(60, width)), rng.poisson(9, (60, width)), np.sort(rng.random((60, width))):
        pd.DataFrame(values).to_csv(path := tmp_path / "rows.csv", index=False, header=False)
        assert rows_and_messages(path) == (60, "")


@pytest.mark.parametrize(
    "values",
    [np.arange(60), np.linspace(0, 10, 60), [[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]]],
    ids=["counts", "times", "toy"],
)
def test_rows_may_begin_with_small_whole_numbers(tmp_path, values):
    np.savetxt(path := tmp_path / "rows.csv", values, "%g", ",")
    assert rows_and_messages(path) == (len(values), "")


def test_a_header_of_intervals_is_no_json(tmp_path):
    (path := tmp_path / "rows.tsv").write_text("[0,10)\t[10,20)\n1\t2\n3\t4.5\n")
    assert open_dataset(path).columns == ("[0,10)", "[10,20)")


@pytest.mark.parametrize("first", ["s0,-,-", "s0,<0.01,2.5", "s0,n.d.,n.d.", "s0,,", "s0,oops,oops"])
def test_a_row_with_words_is_not_dropped_as_a_header_in_silence(tmp_path, first):
    (path := tmp_path / "rows.csv").write_text("\n".join([first, *(f"s{i},{i}.5,7" for i in range(1, 9))]))
    n_rows, said = rows_and_messages(path)
    assert n_rows == 9 or "line 1" in said


def test_a_first_line_that_all_files_share_is_asked_about(tmp_path):
    values = np.random.default_rng(0).integers(0, 9, (3, 20, 3))
    for at, rows in enumerate(values):
        pd.DataFrame(rows, columns=[5, 2, 7]).to_csv(tmp_path / f"{at}.csv", index=False)
    assert "all 3 files" in rows_and_messages(tmp_path)[1]
    assert_same(values_of(open_dataset(tmp_path, header=True)._source()), values.reshape(-1, 3))
    assert len(values_of(open_dataset(tmp_path, header=False)._source())) == 63


def test_a_doubt_about_one_file_does_not_hide_that_about_another(tmp_path):
    (tmp_path / "1.csv").write_text("name,a\nx,1\nTotal,1\n")
    (tmp_path / "2.csv").write_text("name,a\ny,2\nSum,2\n")
    with pytest.warns(DkmeansWarning) as caught:
        open_dataset(tmp_path, columns="a")._source()
    first, second = (str(each.message) for each in caught)
    assert "1.csv begins with 'Total'" in first
    assert "2.csv begins with 'Sum'" in second


@pytest.mark.parametrize("line", [2, 12])
@pytest.mark.parametrize("cells", ["<0.01,2,3", "oops,2,3", "-,-,-"])
def test_a_stray_cell_gets_no_advice_that_would_drop_rows(tmp_path, line, cells):
    lines = ["lead,zinc,iron", *["1.5,2.5,3.5"] * 30]
    lines[line - 1] = cells
    (path := tmp_path / "rows.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"'lead' holds .* in line {line} ") as caught:
        read(path)
    assert "header" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("about 0.5,2.5,3.5\n" + "1.5,2.5,3.5\n" * 9, r"\(--exclude\)\.$"),
        ("mean,25%,50%\n" + "1.5,2.5,3.5\n" * 9, "say header=1"),
        ("a,b,c\n-,kg,kg\n" + "1.5,2.5,3.5\n" * 9, "holds units, remove it"),
        ("n,b\n" + "1,2.5\n" * 9 + "Total,22.5\n", "sums up other rows, remove it"),
        ("a,b,c,d\n$1,2,$3,4%\n" + "1,2,3,4\n" * 9, r"'a' holds '\$1'.*In all, 3 columns are at fault"),
    ],
)
def test_the_advice_fits_the_line(tmp_path, text, advice):
    (path := tmp_path / "rows.csv").write_text(text)
    with pytest.raises(InputError, match=advice):
        read(path)


def test_an_empty_line_under_a_title_is_no_row(tmp_path):
    (path := tmp_path / "rows.csv").write_text("Results,,\n,,\n1.5,2.5,1\n3.5,0.5,7\n")
    assert_same(values_of(open_dataset(path)._source(missing="skip")), [[1.5, 2.5, 1], [3.5, 0.5, 7]])


@pytest.fixture
def gaps(tmp_path):
    """A frame with empty rows, the first and last among them, and its CSV file."""
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 2)), columns=["a", "b"])
    frame.iloc[[0, 20, 49]] = np.nan
    frame.to_csv(tmp_path / "rows.csv", index=False)
    return frame, tmp_path / "rows.csv"


def test_empty_rows_are_skipped_in_place(gaps, tmp_path):
    frame, path = gaps
    expected, found = (dkmeans.KMeans(2, missing="skip").fit(data) for data in gaps)
    assert (found.fingerprint_, found.n_skipped_) == (expected.fingerprint_, 3)
    found.write_labels(path, tmp_path / "labels.npy")
    for labels in found.labels_, found.predict(path), np.load(tmp_path / "labels.npy"):
        assert np.array_equal(np.asarray(labels), expected.labels_)
    weighted = dkmeans.KMeans(1, missing="skip").fit(path, sample_weight="b")
    assert weighted.weights_ == pytest.approx([frame["b"].sum()])


@pytest.mark.parametrize("missing", ["raise", "mean"])
def test_empty_rows_that_get_no_label_are_counted_aloud(gaps, tmp_path, missing):
    frame, path = gaps
    model = dkmeans.KMeans(2, missing=missing)
    for call in model.fit, model.predict, lambda data: model.write_labels(data, tmp_path / "labels.csv"):
        with pytest.warns(DkmeansWarning, match="no label, and .* has 3.*--keep"):
            call(path)
    assert model.fingerprint_ == dkmeans.KMeans(2).fit(frame.dropna()).fingerprint_
    model.write_labels(path, tmp_path / "labels.parquet", keep=["a"])
    assert pd.read_parquet(tmp_path / "labels.parquet")["a"].tolist() == frame["a"].dropna().tolist()
