"""`Prepare(weights=DataArray)` gives the fit of the same weights, broadcast and stacked by xarray."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone

import dkmeans
from dkmeans import InputError, Prepare
from tests.fields.maps import MAP, fit, opened, sea, stacked

FIELD, WHOLE = sea(), sea(seed=2, land=False)
BY_LAT = (100 - FIELD["lat"]) / 64
AREA = (BY_LAT * (2 + FIELD["lon"])).where(FIELD[0].notnull())


def by_hand(weights, field=FIELD):
    """The weight of each cell that has values."""
    return stacked(weights.drop_vars("time", errors="ignore").broadcast_like(field).where(field.notnull()))[0]


def fingerprint(data, weights):
    return fit(data, prepare=Prepare(weights=weights)).fingerprint_


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (BY_LAT, BY_LAT),
        (BY_LAT[::-1].assign_coords(lat=FIELD["lat"][::-1].astype("float32")), BY_LAT),
        (BY_LAT.reindex(lat=[0, *FIELD["lat"].values, -10]), BY_LAT),
        (BY_LAT.drop_vars("lat").expand_dims(level=[500]), BY_LAT),
        (AREA.T[::-1].chunk(lat=3), AREA),
        ({"sst": AREA.fillna(-1)}, AREA),
    ],
    ids=["as it is", "flipped, float32", "a larger grid", "by position", "an area", "by name"],
)
def test_weights_are_broadcast_by_name_and_aligned_by_coordinate(given, meant):
    assert fingerprint(opened(FIELD), given) == fingerprint(stacked(FIELD), by_hand(meant))


def test_one_feature_dimension_takes_them_too_and_a_stacked_one_by_its_levels():
    assert fingerprint(WHOLE[:, :, 0], BY_LAT[::-1]) == fingerprint(WHOLE.values[:, :, 0], BY_LAT.values)
    cells, expected = FIELD.stack(cell=MAP).dropna("cell"), fingerprint(stacked(FIELD), by_hand(AREA))
    for weights in AREA, AREA.stack(cell=MAP)[::-1]:
        assert fingerprint(cells, weights) == expected


def test_several_variables_share_the_weights_or_have_their_own():
    both, matrix = (
        opened(xr.Dataset({"sst": FIELD, "air": WHOLE})),
        np.hstack([stacked(FIELD), stacked(WHOLE)]),
    )
    shared, own = np.append(by_hand(BY_LAT), by_hand(BY_LAT, WHOLE)), np.append(by_hand(AREA), [0.5] * 63)
    assert fingerprint(both, BY_LAT) == fingerprint(matrix, shared)
    for weights in {"sst": AREA, "air": 0.5}, xr.Dataset({"air": 0.5, "sst": AREA}):
        assert fingerprint(both, weights) == fingerprint(matrix, own)


@pytest.mark.parametrize(
    ("data", "weights", "text"),
    [
        (opened(WHOLE), AREA, r"is nan at lat=90 lon=-0\.3, and at fault in 11 cells"),
        (opened(FIELD), BY_LAT.where(BY_LAT["lat"] < 90), r"is nan at lat=90 .* At a pole"),
        (opened(FIELD), -BY_LAT, r"is -0\.15625 at lat=90"),
        (opened(FIELD), BY_LAT[1:], "its 'lat' lacks the value 90"),
        (opened(FIELD), BY_LAT[1:].drop_vars("lat"), "its 'lat' has 6 values, not 7"),
        (opened(FIELD), FIELD[:, 1, 1], r"'time' is not among the feature dimensions.*sample_weight"),
        (opened(FIELD), {"air": BY_LAT}, "no column 'air'"),
        (opened(FIELD.values, (1, 2)), xr.DataArray(AREA.values), "no named dimension"),
        (stacked(FIELD), BY_LAT, "no named dimension"),
    ],
)
def test_weights_that_do_not_fit_are_refused(data, weights, text):
    with pytest.raises(InputError, match=text):
        fingerprint(data, weights)


@pytest.mark.parametrize("weights", [AREA, {"sst": AREA}], ids=["alone", "in a dict"])
def test_the_weights_go_wherever_the_model_goes(weights, tmp_path):
    prepare = Prepare(weights=weights, scale="zscore")
    model = fit(days := opened(FIELD), prepare=prepare)
    assert "<weights along lat: 7, lon: 9>" in repr(prepare)
    assert model.prepare_ == prepare != Prepare(weights=AREA * 2, scale="zscore")
    assert b"dkmeans.io" not in pickle.dumps(model)
    model.save(tmp_path / "model.json"), model.save(tmp_path / "model.npz")
    for again in *map(dkmeans.load, tmp_path.iterdir()), pickle.loads(pickle.dumps(model)):
        assert again.prepare_ == prepare
        assert clone(again).fit(days).fingerprint_ == model.fingerprint_
    assert again.partial_fit(days).fingerprint_ == model.partial_fit(days).fingerprint_


def test_an_earlier_release_refuses_such_weights_by_their_version(tmp_path):
    fit(WHOLE[:, :, 0], prepare=Prepare(weights=BY_LAT)).save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 5


def test_a_checkpoint_resumes_only_with_the_same_weights(tmp_path):
    def interrupt(event):
        if event.phase == "lloyd":
            raise KeyboardInterrupt

    days, arguments = opened(FIELD), {"prepare": Prepare(weights=AREA), "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        fit(days, progress=interrupt, **arguments)
    with pytest.raises(InputError, match="other settings: prepare was"):
        fit(days, prepare=Prepare(weights=BY_LAT), checkpoint=tmp_path)
    assert fit(days, **arguments).fingerprint_ == fingerprint(days, AREA)
