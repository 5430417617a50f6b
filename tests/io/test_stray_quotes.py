"""A quotation mark that is no CSV quote costs no row: word vectors are read, and other files refused."""

import gzip

import numpy as np
import pandas as pd
import pytest

from dkmeans import Dataset, DkmeansWarning, InputError, KMeans, open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, kept_of, read, values_of

X = np.random.default_rng(0).normal(size=(1500, 6)).round(5)
ODD = [",", '"', "it", '"yes', 'no"', '"""', ".\xa0.\xa0.", "\xa0", "\x85", "#", "nan", "1,000", "total"]


def lines(words, delimiter=" ", ending="\n"):
    return "".join(
        delimiter.join([w, *map(str, x)]) + ending for w, x in zip(words, X.tolist(), strict=False)
    )


@pytest.mark.parametrize(
    ("name", "sizes", "ending", "first_odd"),
    [
        ("glove.txt", "", "\n", 0),
        ("word2vec.txt", "1500 6\n", "\r\n", 1400),
        ("fasttext.vec.gz", "1500 6\n", " \n", 0),
    ],
)
def test_word_vectors_are_read_whatever_their_words(tmp_path, name, sizes, ending, first_odd):
    words = [f"word{i}" for i in range(len(X))]
    words[first_odd : first_odd + len(ODD)] = ODD
    content = (sizes + lines(words, ending=ending)).encode()
    (path := tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    assert_same(values_of(open_dataset(path)._source(quiet=True), ReadPlan(100, 1 << 16)), X)
    assert kept_of(open_dataset(path)._kept_source(["0"]))["0"].to_pylist() == words


def test_words_that_are_numbers_are_no_feature_under_a_line_of_sizes(tmp_path):
    (path := tmp_path / "nodes.emb").write_text("40 6\n" + lines(map(str, range(40))))
    assert_same(values_of(open_dataset(path)._source()), X[:40])


def test_word_vectors_that_end_early_are_warned_of(tmp_path):
    (path := tmp_path / "cut.vec").write_text("50 6\n" + lines(f"word{i}" for i in range(40)))
    data = open_dataset(path)
    for work in KMeans(2).fit, Dataset.to_dask, Dataset.persist:
        with pytest.warns(DkmeansWarning, match="has 40 rows, but its first line says 50"):
            work(data)


@pytest.mark.parametrize(("delimiter", "at"), [(",", 0), ("\t", 8), (" ", 8), (",", 1400)])
@pytest.mark.parametrize("marks", [('"', '"'), ('"Big', '5"'), ('"a', '"b c"')])
def test_rows_between_stray_quotes_are_not_swallowed(tmp_path, delimiter, at, marks):
    words = [f"word{i}" for i in range(len(X))]
    words[at], words[at + 1 + at % 7] = marks
    (path := tmp_path / "rows.csv").write_text(
        delimiter.join(["name", *"abcdef"]) + "\n" + lines(words, delimiter)
    )
    with pytest.raises(InputError, match=f"a quote in line {at + 2:,} of .*quoting=3"):
        read(path)


@pytest.mark.parametrize("first", ['"a,1,2,b', 'name,x,y,"note'])
def test_a_stray_quote_in_the_first_line_makes_no_title_or_name_of_rows(tmp_path, first):
    rows = [f"a{i},{i}.5,7,b" + '"' * (i == 4) for i in range(30)]
    (path := tmp_path / "rows.csv").write_text("\n".join([first, *rows]))
    with pytest.raises(InputError, match="a quote in line 1 of"):
        read(path)


@pytest.mark.parametrize("order", ["tab", "atb", "abt"])
def test_text_of_several_lines_is_still_one_cell(tmp_path, order):
    texts = ["one, two, three\nfour, five, six", '5" disk\n\n1,2', "1\n2\n3", "plain"] * 5
    frame = pd.DataFrame({"t": texts, "a": X[:20, 0], "b": X[:20, 1]})
    frame[list(order)].to_csv(path := tmp_path / "rows.csv", index=False)
    assert_same(read(path), X[:20, :2])
