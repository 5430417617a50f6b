"""A file that changes during a fit is never misread, whatever the passes remember of its rows."""

import re

import numpy as np
import pytest

from dkmeans import InputError, KMeans
from tests.samples import bits, mixture


@pytest.mark.parametrize("more", [True, False], ids=["more rows", "fewer rows"])
@pytest.mark.parametrize(
    ("phase", "settings"),
    [
        ("tree", {}),
        ("lloyd", {"init": "first"}),
        ("seeding", {"init": "k-means++"}),
        ("seeding", {"init": "maximin"}),
        ("refine", {"refine": True}),
    ],
)
@pytest.mark.parametrize(("n_rows", "n_columns", "k"), [(60_000, 8, 8), (8000, 128, 32)])
def test_another_number_of_usable_rows_is_an_error_or_goes_unread(
    n_rows, n_columns, k, phase, settings, more, tmp_path
):
    whole = mixture(n_rows, n_columns, 3, spread=0.1).astype("f4")
    gaps = np.where((np.arange(n_rows) % 50 == 0)[:, None], whole, np.float32(np.nan))
    np.save(path := tmp_path / "rows.npy", gaps if more else whole)
    ends = []

    def change(event):
        ends.append(event.phase if event.fraction == 1 else None)
        if ends.count(phase) == 2 and ends[-1]:
            np.save(path, whole if more else gaps)

    resources = {"memory_limit": whole.nbytes, "scratch_dir": False, "progress": change}
    model = KMeans(k, missing="skip", tol=0, max_iter=30, **settings)
    try:
        found = bits(model.set_params(**resources).fit(path))
    except InputError as error:
        found = str(error)
    assert ends.count(phase) >= 2
    if not re.search(
        "changed (while it was being read|since it was opened)", str(found)
    ):  # then no changed row was read
        assert found == bits(model.set_params(memory_limit=None, progress=False).fit(gaps if more else whole))
