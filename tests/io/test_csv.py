"""A CSV file gives the values of the clean one, or a message that names the ambiguity."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans.errors import DkmeansWarning, InputError, ReadError
from dkmeans.io import reader
from dkmeans.io.csv.parts import CsvPart
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, blocks_of, kept_of, read, values_of

CLEAN = "a,b\n1.5,-2\n1234.25,4\n"
VALUES = [[1.5, -2], [1234.25, 4]]
QUICK = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "rows.csv"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(reader, "LARGEST_STORED_PART", 1 << 17)
    monkeypatch.setattr(reader, "SMALLEST_STORED_PART", 1 << 17)


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("rows.csv", data)
    return file.getvalue()


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
    "code page": ("Größe\n" + CLEAN).encode("cp850"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "      a   b\n    1.5  -2 \n1234.25   4\n",
    "numpy": "# a b\n1.5e+00 -2.0e+00\n1.23425e+03 4.0e+00\n",
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": "a;b\n1,5;-2\n1.234,25;4\n",
    "quoted decimal commas": 'a,b\n"1,5",-2\n"1234,25",4\n',
    "thousands": 'a,b\n1.5,-2\n"1,234.25",4\n',
    "typeset": "a;b\n1,5;\u22122\n1\u202f234,25;+4\n",
    "padded": ' a , "b"\n 1.5 , -2\n1234.25\u00a0, "4"\n',
    "title": "Measurements\n" + CLEAN,
    "title with a comma": "Measured in Oslo, Norway\n\n" + CLEAN,
    "padded title": "Measurements,\n,\n" + CLEAN,
    "comments": "# made by a tool, version 2, today\n# 2 rows\n" + CLEAN,
    "blank rows": '\n\na,b\n\n1.5,-2\n,\n  \n"",""\n1234.25,4\n,\n\n',
    "ending delimiters": CLEAN.replace("\n", ",\n"),
    "ending delimiters in rows": "a,b\n1.5,-2,\n1234.25,4,\n",
    "some ending delimiters": "a,b,,\n1.5,-2,,\n1234.25,4\n",
    "margin": ",a,b\n,1.5,-2\n,1234.25,4\n",
    "pandas index": ",a,b\n0,1.5,-2\n1,1234.25,4\n",
    "R row names": '"a" "b"\n"1" 1.5 -2\n"2" 1234.25 4\n',
    "text": 'a,note,b\n1.5,"x,\n\n""y""",-2\n1234.25,5" disk,4\n',
}


@pytest.mark.parametrize("variant", SAME)
def test_the_way_of_saving_does_not_matter(save, variant):
    dataset = open_dataset(save(SAME[variant]))
    assert dataset.columns == ("a", "b")
    for plan in (None, ReadPlan(1, 1)):
        assert_same(values_of(dataset._source(quiet=True), plan), VALUES)


@pytest.mark.parametrize("text", ["1.5,-2\n1234.25,4\n", "1,5;-2\n1234,25;4\n", "Title\n1.5 -2\n1234.25 4\n"])
def test_without_a_header_the_first_row_is_not_lost(save, text):
    assert open_dataset(save(text)).columns is None
    assert_same(read(save(text)), VALUES)


def test_a_header_of_positions_is_no_row(save):
    assert_same(read(save(pd.DataFrame(VALUES).to_csv())), VALUES)
    with pytest.warns(DkmeansWarning, match="line 1 only numbers the columns"):
        source = open_dataset(save(pd.DataFrame(VALUES).to_csv(index=False)))._source()
    assert_same(values_of(source), VALUES)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a;b\n1,234;5\n", "'1,234', line 2 .*--decimal", {"decimal": ","}, [[1.234, 5]]),
        ("a;b\n1.234;5\n", "'1.234', line 2 .*--decimal", {"decimal": ","}, [[1234, 5]]),
        ("a\n1,5\n2,5\n", "one number or two", {"decimal": ","}, [[1.5], [2.5]]),
        ("a\n1,5\n2,5\n", "one number or two", {"delimiter": ","}, [[1, 5], [2, 5]]),
        (
            "land,2019,2020\nx,1.5,2\ny,3.5,1.5\n",
            "line 1 .*--header 1",
            {"header": 1},
            [[1.5, 2], [3.5, 1.5]],
        ),
        ("a,7\n1,2\n3,4\n", "header or a row", {"header": True}, [[1, 2], [3, 4]]),
        ("a,b\nmm,kg\n1,2\n3,4\n", "'mm' in line 2 .*--header 2", {"header": "2"}, [[1, 2], [3, 4]]),
    ],
)
def test_an_ambiguity_is_named_and_an_option_settles_it(save, text, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(save(text))
    assert_same(read(save(text), **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,oops\n3,4\n5,6\n", "column 'b' holds 'oops' in line 2 of .*rows.csv"),
        ("1,2,oops\n3,4,5\n5,6,7\n", "column '2' holds 'oops' in line 1"),
        ("a\noops\n1\n2\n", "column 'a' holds 'oops' in line 2"),
        ('t,b\n"x\ny",2\n\nz,3\nz,1_0\n', "column 'b' holds '1_0' in line 6"),
        ("a,b\n1,$2\n3,4\n5,6\n", r"column 'b' holds '\$2' in line 2"),
        ("a;b\n1,5;2\n2,5;3.5\n", "'3.5' in line 3.*decimal mark"),
        ("a,b\n1,2\n3,4\n5", "line 4 .* has 1 cell"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1 .* has 2 cell"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 .* has 3 cell"),
        ('a,b\n1,2\n3,4\n5,"6\n7,8\n', "line 4 .* quote is not closed"),
        ("", "holds no rows"),
        ("a,b\n", "holds no rows"),
        ("a,b\nx,y\n", "no numeric column"),
        (b"\x01\x02\x00\x03\x04\x05", "is not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot read .*rows.csv"),
    ],
)
def test_a_fault_is_an_error_that_says_where(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "hex"},
        {"encoding": "utf-16"},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"header": 0},
        {"header": 9},
    ],
    ids=str,
)
def test_a_wrong_option_is_named(save, option):
    (name,) = option
    with pytest.raises(InputError, match=rf"^{name}= \(--{name}\) (is|must be) "):
        open_dataset(save(CLEAN), **option)


@pytest.mark.parametrize(("n_rows", "encoding"), [(2, "utf-8"), (9000, "utf-16")])
def test_a_row_of_totals_is_pointed_out(save, n_rows, encoding):
    text = "name,a\n" + "somebody,1.5\n" * n_rows + "Total,3\n\n"
    with pytest.warns(DkmeansWarning, match="last line .* begins with 'Total'"):
        open_dataset(save(text.encode(encoding)), columns="a")._source()


def test_missing_cells_and_truth_values(save):
    found = read(save("a,b,c\nNA,1,TRUE\n,?,false\n-inf,#N/A,\n"))
    assert_same(found, [[np.nan, 1, 1], [np.nan, np.nan, 0], [-np.inf, np.nan, np.nan]])
    assert_same(read(save(pd.DataFrame({"a": [1, None, 3]}).to_csv(index=False))), [[1], [np.nan], [3]])


def test_a_code_page_is_never_guessed_silently(save):
    path = save("Größe,name\n1.5,Zoë\n".encode("cp1252"))
    with pytest.warns(DkmeansWarning, match="Windows-1252.*'Größe'.*--encoding"):
        open_dataset(path, exclude="name")._source()
    with pytest.raises(InputError, match=r"'Zoë' in line 2.*--encoding"):
        open_dataset(path)._kept_source(["name"])
    assert kept_of(open_dataset(path, encoding="cp1252")._source(keep=["name"]))["name"][0].as_py() == "Zoë"


@pytest.mark.parametrize("ending", ["", ",,,\n"])
def test_kept_columns_lose_nothing(save, ending):
    path = save(f"id,zip,name,x\n{2**59 + 1},007,NA,1.5\n2,010, b ,2\n3,010,,3\n{ending}")
    dataset = open_dataset(path, columns="x")
    assert kept_of(dataset._source(keep=["id", "zip", "name"])).to_pydict() == {
        "id": [2**59 + 1, 2, 3],
        "zip": ["007", "010", "010"],
        "name": ["NA", " b ", None],
    }
    assert dataset._count_distinct("zip") == 2


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ("12", 12),
        ("0.25", 0.25),
        *((text, text) for text in ["007", "+4912", "12E3", "A1", str(10**19), "0.12345678901234567890"]),
    ],
)
def test_the_last_cell_of_a_kept_column_can_decide_its_type(save, last, expected):
    path = save("id,x\n" + "123456,1.5\n" * 9000 + f"{last},1.5\n")
    kept = kept_of(open_dataset(path, columns="x")._source(keep=["id"]))["id"].to_pylist()
    assert (kept[0], kept[-1]) == (type(expected)(123456), expected)
    assert type(kept[-1]) is type(expected)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("plan", [None, ReadPlan(1, 1)])
def test_kept_text_keeps_its_spaces_and_line_breaks(save, ending, plan):
    texts = ["a\r\nb", "c\nd", " e", 'f"', "\ufffd", "null"]
    path = save(pd.DataFrame({"x": 1.5, "text": texts}).to_csv(index=False, lineterminator=ending))
    blocks = blocks_of(open_dataset(path)._kept_source(["text"]), plan)
    assert [text for block in blocks for text in block.kept["text"].to_pylist()] == texts


def test_spaces_that_align_the_cells_are_not_kept(save):
    assert kept_of(open_dataset(save("x, t\n1, ab\n2,  c\n"))._kept_source(["t"]))["t"].to_pylist() == [
        "ab",
        "c",
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b'{"id": "a", "e": [0.5, 1.5, 2.5]}\n' * 9), "JSON"),
        ("[1.5, 2, 3]\n[4, 5, 6]\n", "JSON"),
        ('[\n  {"a": 1, "b": 2},\n  {"a": 3, "b": 4}\n]\n', "JSON"),
        ("<table>\n<tr><td> 1 </td></tr>\n</table>\n", "HTML"),
        ("1 1:0.5 3:1.5\n0 2:0.25 3:2\n", "LIBSVM"),
        ("1 1:5 3:12\n0 2:7 3:25\n1 1:3 4:9\n", "LIBSVM"),
        ("# made by a tool\n0 \n1,2 qid:1 1:0.5 # first\n 2:0.25 3:2\n", "LIBSVM"),
        ("1 |f a:0.5 b:2\n-1 |f a:1.5 b:3\n", "Vowpal Wabbit"),
        ("@relation r\n@attribute a real\n@data\n{0 1, 2 3}\n", "sparse ARFF"),
        (b"1 2\nthe " + np.float32([1, 2]).tobytes(), "word2vec"),
        ("id,e\na,[1.5,2,3]\nb,[4,5,6]\n", "lists in brackets"),
        ('id,e\na,"[1.5, 2]"\nb,"[4, 5]"\n', "lists of numbers that have become text"),
        (gzip.compress(b"PAR1" + bytes(99)), "not text but Parquet"),
        (bytes(range(9)) * 9, "binary data"),
    ],
)
def test_what_is_not_csv_is_refused_for_what_it_is(save, content, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(save(content))
    assert not re.search("encoding|workbook", str(caught.value))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.svm", "LIBSVM"), ("a.libsvm.gz", "LIBSVM"), ("a.mtx", "mmread"), ("a.arff", "ARFF")],
)
def test_other_text_is_named_by_its_suffix_unless_an_option_says_that_it_is_csv(tmp_path, name, cause):
    (path := tmp_path / name).write_text(CLEAN)
    with pytest.raises(InputError, match=cause):
        read(path)
    assert_same(read(path, delimiter=","), VALUES)


def test_times_of_day_are_no_libsvm(save):
    assert_same(read(save("1 10:30\n2 11:45\n")), [[1], [2]])


@pytest.mark.parametrize("names", ["<b>x</b>,<i>y</i>", "[a],[b]", "{x},- y"])
def test_odd_names_do_not_make_another_format(save, names):
    assert open_dataset(save(f"{names}\n1,2\n3,4\n")).columns == tuple(names.split(","))


def test_a_folder_is_matched_by_name_in_natural_order(tmp_path):
    for name, text in {
        "k=1/part.2.csv": "a,b\n1,2\n",
        "k=1/part.10.csv": "b;a\n4;3\n",
        "k=2/0.csv": "",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert_same(read(tmp_path), [[1, 2], [3, 4]])
    assert_same(read(tmp_path, columns=["k"]), [[1], [1]])


@pytest.mark.parametrize("note", ["plain", "a, b", "1\n2,x\n3"])
def test_a_large_file_is_cut_between_records_only(save, small_parts, note):
    frame = pd.DataFrame({"a": np.arange(50_000) / 8, "note": note})
    source = open_dataset(save(frame.to_csv(index=False, lineterminator="\r\n")), columns="a")._source()
    assert (len(source.parts) > 1) == ("\n" not in note)
    assert_same(values_of(source), frame[["a"]])


def test_a_stray_word_far_down_is_named_by_its_line(save, small_parts):
    with pytest.raises(InputError, match="column 'b' holds 'x' in line 90,002 of"):
        read(save("a,b\n" + "1.5,2.5\n" * 90_000 + "1.5,x\n"))


def test_reading_can_be_cancelled_where_no_row_comes(save):
    (part,) = open_dataset(save(CLEAN + "\n" * 9000))._source().parts
    check = Mock(side_effect=[None, None, KeyboardInterrupt])
    with pytest.raises(KeyboardInterrupt):
        list(part.read(ReadPlan(9, 3200, check_cancelled=check)))


def test_a_file_that_changes_is_refused(save):
    source = open_dataset(save(CLEAN))._source()
    save(CLEAN + "5,6\n")
    with pytest.raises(ReadError, match="has changed"):
        values_of(source)


@pytest.mark.parametrize("by_cell", [False, True])
def test_every_number_is_the_nearest_float(save, monkeypatch, by_cell):
    if by_cell:
        monkeypatch.setattr(CsvPart, "_by_arrow", lambda *_: None)
    drawn = np.random.default_rng(0).integers(0, 0x7FF0 << 48, 2000).view(np.float64).tolist()
    halfway = "1.00000000000000011102230246251565404236316680908203125"
    cells = [
        *map(repr, drawn),
        halfway,
        halfway + "1",
        "9007199254740993",
        "2.4703282292062328e-324",
        "1e999",
    ]
    assert_same(read(save("\n".join(["a", *cells]))), [[float(cell)] for cell in cells])


@st.composite
def saved_tables(draw):
    width = draw(st.integers(1, 4))
    number = (
        st.floats(allow_nan=False) | st.integers(-9999, 9999) | st.integers(0, 10**6).map(lambda i: i / 1000)
    )
    values = draw(st.lists(st.lists(number, min_size=width, max_size=width), min_size=1, max_size=6))
    delimiter, decimal = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(".,"))
    rows = [[repr(value).replace(".", decimal) for value in row] for row in values]
    if draw(st.booleans()):
        note = st.text('xy ,;"\n\té', max_size=6).map("x{}".format)
        rows = [["note", *"abcd"[:width]], *([draw(note), *row] for row in rows)]
    elif draw(st.booleans()):
        rows.insert(0, list("abcd"[:width]))
    if draw(st.booleans()):
        rows[:0] = [[draw(st.sampled_from(["Results", "Results of 2024, by site"]))], []]
    rows.insert(draw(st.integers(0, len(rows))), [])
    file = io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    options = {"delimiter": delimiter, "decimal": decimal}
    return values, file.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"]))), options


@QUICK
@given(saved_tables())
def test_any_saved_table_gives_its_values_or_names_the_ambiguity(save, table):
    values, content, options = table
    # A lone column of decimal commas without a header is also two columns of whole numbers.
    if options["decimal"] == "." or len(values[0]) > 1:
        options = {}
    try:
        found = read(save(content), **options)
    except InputError as error:
        assert "cannot tell" in str(error)  # noqa: PT017
    else:
        assert_same(found, values)


@QUICK
@given(
    st.binary(max_size=40) | st.text('01.,;e-a "\n\r\t#\x1a', max_size=40),
    st.sampled_from([None, True, False, 2]),
)
def test_any_bytes_give_rows_or_a_clear_error(save, content, header):
    try:
        source = open_dataset(save(content), header=header)._source(quiet=True)
        whole = values_of(source)
    except InputError as error:
        assert not isinstance(error, ReadError) or isinstance(content, bytes)  # noqa: PT017
    else:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(CsvPart, "_by_arrow", lambda *_: None)
            assert_same(values_of(source, ReadPlan(1, 1)), whole)
