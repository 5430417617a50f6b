"""Maps have north up and east to the right, in the proportions of their coordinates."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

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
