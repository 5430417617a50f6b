"""The table of formats, and the manual's account of it."""

from pathlib import Path

from dkmeans.io.formats import FORMATS

MANUAL = (Path(__file__).parents[2] / "docs" / "reference" / "inputs.md").read_text()


def rows_under(heading):
    table = MANUAL[MANUAL.index(f"| {heading} |") :].partition("\n\n")[0]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()[2:]]


def test_the_manual_lists_exactly_the_formats_that_are_read():
    listed = {name.lower() for names, *_ in rows_under("Input") for name in names.split(", ")}
    assert listed == {row.name.lower() for row in FORMATS if row.reader}
    assert all(callable(row.load()) for row in FORMATS if row.reader)


def test_the_manual_gives_the_way_out_of_every_format_that_is_not():
    listed = {name.lower(): advice.replace("`", "") for name, advice in rows_under("Not read")}
    assert listed == {row.name.lower(): row.advice for row in FORMATS if not row.reader}
