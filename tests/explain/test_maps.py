"""Maps have north up and east to the right, in the proportions of their coordinates. Names tell places."""

import base64
import re

import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps, pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import dkmeans
from dkmeans import plot
from dkmeans.explain.colors import rgb

LATITUDES, LONGITUDES = np.arange(-87.0, 90, 6), np.arange(7.5, 360, 15)
CORNERS = [(0.1, 0.9), (0.9, 0.9), (0.1, 0.1), (0.9, 0.1)]  # north-west first


def colors_at(ax, places, transform=None):
    """Return the colours that are drawn at some places, by default given as shares of the axes."""
    canvas = FigureCanvasAgg(ax.figure.figure)
    canvas.draw()
    across, up = (transform or ax.transAxes).transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][up, across, :3]


def quadrants(lat=LATITUDES, lon=LONGITUDES, is_east=lambda lon: lon > 180):
    """Return a field that is 0, 1, 2 and 3 in the order of `CORNERS`."""
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    return 2.0 * (grid["lat"] < 0) + is_east(grid["lon"])


def curved(field):
    lat, lon = (each.variable for each in xr.broadcast(field["lat"], field["lon"]))
    coords = {
        "phi": (("j", "i"), lat.values, {"units": "degrees_north"}),
        "lam": (("j", "i"), lon.values, {"units": "degrees_east"}),
    }
    return xr.DataArray(field.values, coords, ("j", "i"))


def by_attributes(field):
    field = field.rename(lat="b", lon="a")
    return field.assign_coords(b=field["b"].assign_attrs(axis="Y"), a=field["a"].assign_attrs(axis="X"))


FIELDS = {
    "plain": quadrants(),
    "falling": quadrants()[::-1, ::-1],
    "uneven": quadrants(np.rad2deg(np.arcsin(np.linspace(-0.995, 0.995, 30)))),
    "shuffled": quadrants(np.random.default_rng(0).permutation(LATITUDES)),
    "longitude first": quadrants().T,
    "known by attributes": by_attributes(quadrants()).T,
    "across Greenwich": quadrants(LATITUDES / 3, np.r_[2.5:60:5, 302.5:360:5], lambda lon: lon < 180),
    "across the date line": quadrants(LATITUDES / 3, np.r_[122.5:180:5, -177.5:-120:5], lambda lon: lon < 0),
}
CURVED = {"curved": curved(quadrants()), "curved and falling": curved(quadrants()[::-1, ::-1])}


def label_map(field):
    cells = dkmeans.open_dataset(field.expand_dims("season"), feature_dim="season")
    model = dkmeans.KMeans(4, init=np.arange(4.0)[:, None]).fit(cells)
    return plot.label_map(cells, model, ax=Figure((3, 3), layout="constrained").add_subplot())


@pytest.mark.parametrize("name", FIELDS | CURVED)
def test_a_label_map_has_north_up_and_east_to_the_right(name):
    ax = label_map((FIELDS | CURVED)[name])
    np.testing.assert_array_equal(colors_at(ax, CORNERS), rgb(range(4)))
    assert ax.get_box_aspect() == pytest.approx(0.5 if name in FIELDS else 30 / 24, rel=0.04)


def test_uneven_cells_lie_at_their_coordinates_even_when_thinned(monkeypatch):
    monkeypatch.setattr("dkmeans.explain.figures.label_map._MOST_POINTS", 40)
    ax = label_map(quadrants(np.r_[-80:0:20, 0.5:90:1]).T)
    places = [(30, 5), (330, 5), (30, -20), (330, -20)]
    np.testing.assert_array_equal(colors_at(ax, places, ax.transData), rgb(range(4)))


def test_a_section_has_depth_downwards_and_the_shape_of_its_cells():
    section = quadrants().rename(lat="depth")
    section["depth"] = "depth", 100 * np.arange(30), {"positive": "down"}
    ax = label_map(section)
    assert (ax.get_ylim(), ax.get_box_aspect()) == ((2950, -50), 30 / 24)


def fitted(maps, repeats=None, dims=None, **options):
    """Return a model whose centres are these maps, each from so many days."""
    centers = xr.concat(maps, "day", data_vars="all")
    days = centers.isel(day=np.repeat(np.arange(len(maps)), repeats or 1))
    data = dkmeans.open_dataset(days, feature_dim=dims or tuple(maps[0].dims))
    return dkmeans.KMeans(len(maps), init=centers.rename(day="cluster"), **options).fit(data)


def bump(lat, lon):
    grid = quadrants(np.arange(20.0, 81, 5), np.arange(280.0, 360, 5))
    return np.exp(-((grid["lat"] - lat) ** 2 + (grid["lon"] - lon) ** 2) / 100).assign_attrs(units="K")


def cells_of(ax):
    return ax.images[0].get_array().filled(np.nan)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", ["falling", "uneven", "longitude first", "across Greenwich", "curved"])
def test_a_centre_has_north_up_and_east_to_the_right(name):
    (ax,) = plot.center_maps(fitted([(FIELDS | CURVED)[name]]), anomaly=False)
    expected = colormaps["viridis"](np.arange(4) / 3, bytes=True)[:, :3]
    np.testing.assert_allclose(colors_at(ax, CORNERS), expected, atol=1)
    box = ax.get_window_extent()
    assert box.height / box.width == pytest.approx(0.5 if name in FIELDS else 30 / 24, rel=0.04)


def test_the_maps_are_the_centres_less_the_mean_on_one_scale_with_land_in_grey():
    maps = [(280 + each).where(each["lon"] > 290) for each in (bump(60, 330), -3 * bump(40, 310))]
    model = fitted(maps, [3, 1], scale="minmax")
    model.names_ = {1: "$cold$"}
    axes, mean = plot.center_maps(model), (3 * maps[0] + maps[1]) / 4
    assert [ax.get_title() for ax in axes] == [f"0: {model.names_[0]} (75%)", r"1: \$cold\$ (25%)"]
    for ax, plain, own in zip(axes, plot.center_maps(model, anomaly=False), maps, strict=True):
        np.testing.assert_allclose(cells_of(ax), own - mean, atol=1e-9)
        np.testing.assert_allclose(cells_of(plain), own)
        assert ax.images[0].get_clim() == pytest.approx((-2.25, 2.25), rel=1e-3)
        assert plain.images[0].get_clim() == pytest.approx((277, 281))
    assert colors_at(axes[0], [(285, 50)], axes[0].transData).tolist() == [[180] * 3]
    assert {"50°N", "60°W"} <= {label.get_text() for label in axes[0].findobj(Text)}


def test_each_variable_has_a_row_and_a_scale_of_its_own():
    maps = [xr.Dataset({"z": 50 * each, "t": -each}) for each in (bump(60, 330), -bump(60, 330))]
    model = fitted([each.expand_dims(level=[500]) for each in maps], dims=("level", "lat", "lon"))
    axes = plot.center_maps(model)
    assert [[ax.images[0].get_clim()[1] for ax in row] for row in axes] == [[50, 50], [1, 1]]
    (first, second), (third, fourth) = ([round(ax.get_position().y0, 6) for ax in row] for row in axes)
    assert first == second > third == fourth
    assert model.names_ == ("high z at 60°N 30°W", "low z at 60°N 30°W")
    assert fitted(maps, scale="zscore", dims=("lat", "lon")).names_[0].count(" t ") == 1


@pytest.mark.parametrize(("lat", "k"), [(LATITUDES / 20, 3), (LATITUDES, 7)])
def test_maps_are_tall_enough_to_read_and_with_their_text_stay_apart_on_the_page(lat, k):
    model = fitted([quadrants(lat) * (at + 1) for at in range(k)])
    model.names_ = [f"{at} is a regime with a long name, " * 4 for at in range(k)]
    figure = (axes := plot.center_maps(model))[0].figure
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert min(ax.get_window_extent().height for ax in axes) > 0.9 * figure.dpi
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * (k + 1)


def test_a_model_without_maps_says_what_to_do_and_opens_no_figure():
    with pytest.raises(dkmeans.InputError, match=r"feature_dim=\('lat', 'lon'\)"):
        plot.center_maps(dkmeans.KMeans(1).fit(quadrants()))
    with pytest.raises(dkmeans.InputError, match=r"'level': 2.* model.to_xarray\(\)"):
        plot.center_maps(fitted([quadrants().expand_dims(level=2)]))
    assert pyplot.get_fignums() == []


def test_a_fields_clusters_are_named_by_their_highs_and_lows():
    seesaw, ridge = bump(65, 340) - 0.8 * bump(35, 330), bump(50, 290)
    model = fitted([seesaw, -seesaw, 1.3 * ridge, -0.4 * ridge, 0 * ridge], [4, 4, 4, 13, 1])
    assert model.names_ == (
        "high at 65°N 20°W, low at 35°N 30°W",
        "low at 65°N 20°W, high at 35°N 30°W",
        "high at 50°N 70°W",
        "weak low at 50°N 70°W",
        "near the average",
    )
    assert "lat=50 lon=290: 1.3" in model.summary()


def test_a_high_that_is_small_but_as_strong_as_the_others_is_not_weak():
    wide, small = bump(50, 320) ** 0.3 - 0.1, bump(30, 300) ** 4
    assert fitted([wide, -wide, small, -small]).names_[2] == "high at 30°N 60°W"


def test_names_tell_shifts_of_the_whole_field_and_equal_patterns_by_their_size():
    shifts = [(0 * bump(0, 0) + shift).assign_attrs(units="K") for shift in (-3, 1, 2)]
    assert fitted(shifts).names_ == ("low throughout", "high throughout (+1 K)", "high throughout (+2 K)")


@pytest.mark.parametrize(
    ("change", "place"),
    [
        (lambda field: field.T[::-1], "60°N 30°W"),
        (curved, "60°N 30°W"),
        (lambda field: field.assign_coords(lat=field["lat"] / -100), "0.6°S 30°W"),
        (lambda field: field.rename(lat="depth"), "30°W depth=60"),
        (lambda field: xr.DataArray(field.values, dims=("y", "x")), "y=8 x=10"),
    ],
)
def test_a_place_is_spelt_by_the_coordinates_that_there_are(change, place):
    field = change(bump(60, 330) - 0.1)
    assert fitted([field, -field]).names_[0] == f"high at {place}"


def test_a_single_noisy_cell_does_not_name_a_cluster():
    grid = quadrants(np.arange(0.0, 48), np.arange(0.0, 48))
    field = np.exp(-((grid["lat"] - 30) ** 2 + (grid["lon"] - 10) ** 2) / 50) - 0.01
    field[5, 40] = field[0, 47] = 3
    assert fitted([field, -field]).names_[0] == "high at 30°N 10°E"


def test_the_report_of_a_field_shows_its_maps(tmp_path):
    maps = [bump(60, 330), bump(40, 310)]
    model = fitted(maps, prepare=dkmeans.Prepare(components=1))
    model.report(dkmeans.open_dataset(xr.concat(maps, "day"), feature_dim="lat,lon"), tmp_path / "r.html")
    found = re.search(r'<section id="maps">.*?base64,([^"]*)', (tmp_path / "r.html").read_text("utf-8"))
    assert "0: high at 60°N 30°W" in base64.b64decode(found[1]).decode()


def test_the_report_says_of_which_cell_its_numbers_are(tmp_path):
    maps = [bump(60, 330) + 2, -bump(60, 330) - 2]
    fitted(maps).report(
        dkmeans.open_dataset(xr.concat(maps, "day"), feature_dim="lat,lon"), tmp_path / "r.html"
    )
    trait = "<b>high throughout</b> <small>in the cell lat=60 lon=330, typically 3,"
    assert trait in (tmp_path / "r.html").read_text("utf-8")
