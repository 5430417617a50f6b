"""The figures, checked by what they draw."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list
from scipy.spatial.distance import pdist
from sklearn.datasets import make_blobs

import dkmeans
from dkmeans import plot
from dkmeans.explain.colors import color, rgb
from tests.explain.customers import customers

matplotlib.use("agg")

NAMES = [r"$\nothing{$", "<b>x</b>"]  # as a formula, the first would raise when it is drawn


def axes():
    return Figure(layout="constrained").add_subplot()


def texts(ax):
    legend = ax.get_legend()
    return [text.get_text() for text in [*ax.texts, *(legend.get_texts() if legend else [])]]


def badges(ax):
    numbered = [text for text in ax.texts if text.get_text().isdigit()]
    return {int(text.get_text()): text for text in numbered}


def note(ax):
    (found,) = [text.get_text() for text in ax.texts if text.get_gid() == "note"]
    return found


def pixels(ax):
    return np.asarray(ax.images[0].get_array())


@pytest.fixture(scope="module")
def points():
    rows = make_blobs(6000, centers=[(0, 0), (9, 1), (2, 8), (12, 9)], random_state=0)[0]
    return pd.DataFrame(rows * [1, 100] + [50, 0], columns=NAMES)


@pytest.fixture(scope="module")
def model(points):
    return dkmeans.KMeans(4, scale="zscore").fit(points)


@pytest.fixture(scope="module")
def cube():
    values = np.random.default_rng(0).normal(size=(2, 30, 40)) + np.arange(40) // 10 * 8
    values[0, :5, :7] = np.nan
    coords = {"lat": np.arange(30) + 10.0, NAMES[0]: np.arange(40) * 2.0}
    return xr.DataArray(values, coords, ["band", "lat", NAMES[0]])


@pytest.fixture(scope="module")
def sweep(points):
    return dkmeans.sweep(points, range(1, 7), scale="zscore")


@pytest.fixture(scope="module")
def study(points):
    return dkmeans.compare(points[:200], 4, runs=3, bins=[])


@pytest.fixture(scope="module")
def arguments(points, model, cube, sweep, study):
    grid = dkmeans.open_dataset(cube, feature_dim="band")
    return dict.fromkeys(["convergence", "dendrogram", "histogram", "profiles"], (model,)) | {
        "cuts": (points, model),
        "density": (points, model),
        "label_map": (grid, dkmeans.KMeans(4, missing="skip").fit(grid)),
        "study": (study,),
        "sweep": (sweep,),
    }


@pytest.mark.parametrize("name", [name for name in plot.__all__ if name != "center_maps"])
def test_a_figure_draws_on_the_given_axes_or_on_new_ones(name, arguments):
    ax = axes()
    assert getattr(plot, name)(*arguments[name], ax=ax) is ax
    assert pyplot.get_fignums() == []
    own = getattr(plot, name)(*arguments[name])
    own.figure.canvas.draw()
    assert pyplot.get_fignums() == [own.figure.number]
    pyplot.close(own.figure)


def test_a_hundred_clusters_have_colours_that_differ():
    assert pdist(rgb(np.arange(100)).astype(float)).min() > 15
    assert pdist(rgb(np.arange(10)).astype(float)).min() > 50


def test_a_cluster_has_one_colour_in_all_figures_and_tables(points, model):
    expected = [color(cluster) for cluster in range(4)]
    for ax in (plot.density(points, model, ax=axes()), plot.dendrogram(model, ax=axes())):
        assert [to_hex(badges(ax)[c].get_bbox_patch().get_facecolor()) for c in range(4)] == expected
    strip = plot.profiles(model, ax=axes()).images[1].get_array()[:, 0]
    assert [to_hex(one / 255) for one in np.asarray(strip)] == expected
    assert [to_hex(p.get_facecolor()) for p in plot.histogram(model, ax=axes()).patches] == expected[:2]
    assert all(one in model._repr_html_() for one in expected)


def test_density_of_two_columns_is_their_histogram_in_their_own_units(points, model):
    ax = plot.density(points, model, ax=axes())
    image, (left, right, bottom, top) = pixels(ax), ax.images[0].get_extent()
    frame = [(bottom, top), (left, right)]
    counts = np.histogram2d(points[NAMES[1]], points[NAMES[0]], image.shape[:2], frame)[0]
    np.testing.assert_array_equal(image[..., 3] > 0, counts > 0)
    assert (np.diff(image[..., 3].flat[counts.argsort(axis=None)]) >= 0).all()
    for cluster, (x, y) in enumerate(model.cluster_centers_):
        assert badges(ax)[cluster].get_position() == pytest.approx((x, y))
        pixel = (
            int((y - bottom) / (top - bottom) * len(image)),
            int((x - left) / (right - left) * len(image[0])),
        )
        assert to_hex(image[pixel][:3]) == color(cluster)


def test_density_is_the_same_for_a_shuffled_store_larger_than_the_memory_limit(tmp_path):
    rows = make_blobs(120_000, 8, centers=5, random_state=1)[0]
    model = dkmeans.KMeans(5).fit(rows)
    in_memory = plot.density(rows, model, ax=axes())
    zarr.create_array(tmp_path / "x.zarr", data=np.random.default_rng(0).permutation(rows), chunks=(3000, 8))
    stored = plot.density(tmp_path / "x.zarr", model.set_params(memory_limit=rows.nbytes // 2), ax=axes())
    np.testing.assert_array_equal(pixels(stored), pixels(in_memory))
    assert "120,000 rows" in note(stored)


def test_the_principal_plane_keeps_the_distances_between_three_centres():
    rows = make_blobs(300, 20, centers=3, random_state=0)[0]
    model = dkmeans.KMeans(3).fit(rows)
    ax = plot.density(rows, model, ax=axes())
    places = [badges(ax)[cluster].get_position() for cluster in range(3)]
    np.testing.assert_allclose(pdist(places), pdist(model.cluster_centers_))
    assert len(ax.collections[0].get_offsets()) == 300


def test_with_the_cosine_metric_a_clusters_number_is_amid_its_rows():
    rows = make_blobs(300, 50, centers=3, cluster_std=5, random_state=0)[0]
    ax = plot.density(rows, dkmeans.KMeans(3, metric="cosine").fit(rows), ax=axes())
    dots = ax.collections[0]
    colors = np.array([to_hex(one) for one in dots.get_facecolors()])
    for cluster in range(3):
        mean = np.asarray(dots.get_offsets())[colors == color(cluster)].mean(axis=0)
        assert badges(ax)[cluster].get_position() == pytest.approx(mean)


def test_a_far_outlier_is_counted_and_left_outside_the_frame():
    rows = np.append(np.random.default_rng(0).normal(size=(500, 2)), [[1e30, 0]], axis=0)
    ax = plot.density(rows, dkmeans.KMeans(3).fit(rows), ax=axes())
    assert note(ax) == "501 rows, 1 outside the frame"
    assert ax.get_xlim()[1] < 10


def test_one_column_is_a_histogram_that_follows_the_weights():
    rows, weights = np.array([[0.0], [1.0], [10.0], [99.0]]), [1, 1, 6, 0]
    model = dkmeans.KMeans(2).fit(rows, sample_weight=weights)
    bars = plot.density(rows, model, sample_weight=weights, ax=axes()).patches
    heights = [bar.get_height() for bar in bars if bar.get_height()]
    assert heights == pytest.approx([12.5, 12.5, 75], rel=1e-3)


@pytest.mark.parametrize("n_cuts", [0, 1, 3])
def test_each_cut_lies_on_its_threshold_and_inside_the_cluster_that_it_divides(points, model, n_cuts):
    lines = plot.cuts(points, model, n_cuts, ax=axes()).collections[-1].get_segments()
    assert len(lines) == n_cuts
    for at, (line, split) in enumerate(zip(lines, model.tree_.splits, strict=False)):
        assert line @ split.axis == pytest.approx(split.threshold)
        along = np.linspace(*line, 50)[1:-1]
        assert set(model.tree_.cut(at + 1).predict(along)) == {split.cluster}


def test_the_histogram_holds_the_rows_of_the_split_and_marks_both_thresholds(model):
    ax, split = plot.histogram(model.tree_, -1, ax=axes()), model.tree_.splits[-1]
    assert [line.get_xdata()[0] for line in ax.lines] == [split.mean, split.otsu]
    assert ax.patches[0].get_data().values.sum() == split.size
    assert [text.split(":")[0] for text in texts(ax) if "the cut" in text] == ["Otsu"]


@pytest.mark.parametrize("k", [1, 3, 100])
def test_the_dendrogram_has_scipys_leaf_order_and_heights(points, k):
    tree = dkmeans.DivisiveClustering(k, split="var-part").fit(points).tree_
    ax, linkage = plot.dendrogram(tree, ax=axes()), tree.to_linkage()
    order = sorted(badges(ax), key=lambda cluster: badges(ax)[cluster].get_position()[0])
    assert order == (leaves_list(linkage).tolist() if k > 1 else [0])
    assert [bracket[1, 1] for bracket in ax.collections[0].get_segments()] == linkage[::-1, 2].tolist()


def test_convergence_draws_a_line_for_each_model(points, model):
    other = dkmeans.KMeans(4, init="forgy", scale="zscore").fit(points)
    ax = plot.convergence(other, ax=plot.convergence(model, ax=axes()))
    assert [line.get_ydata().tolist() for line in ax.lines] == [m.history_.tolist() for m in (model, other)]
    assert "scaled units" in note(ax)


def test_profiles_of_many_columns_show_those_that_differ():
    rows = np.random.default_rng(0).normal(size=(400, 100))
    rows[:200, 77] += 20
    ax = plot.profiles(dkmeans.KMeans(2).fit(rows), ax=axes())
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert pixels(ax)[:, names.index("x77")] == pytest.approx([-10, 10], abs=0.2)
    assert "24 of 100 columns" in note(ax)


def test_the_label_map_has_the_grids_labels_and_coordinates(arguments):
    grid, model = arguments["label_map"]
    ax, labels = plot.label_map(grid, model, ax=axes()), model.labels_.values
    np.testing.assert_array_equal(pixels(ax)[..., 3] == 0, labels < 0)
    np.testing.assert_array_equal(pixels(ax)[labels >= 0, :3], rgb(labels[labels >= 0]))
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 79), (9.5, 39.5))
    assert ax.images[0].get_extent()[3] == 9.5  # the first row is at the first latitude


def test_the_label_map_of_a_large_stored_cube_is_a_thinned_first_slice(tmp_path):
    values = np.random.default_rng(0).integers(0, 255, (2, 21, 1700, 1), np.uint8)
    zarr.create_array(tmp_path / "x.zarr", data=values, chunks=(1, 4, 500, 1), dimension_names=list("tyxb"))
    grid = dkmeans.open_dataset(tmp_path / "x.zarr", feature_dim="b")
    model = dkmeans.KMeans(20, max_iter=1, memory_limit="2MB").fit(grid)
    ax = plot.label_map(grid, model, ax=axes())
    np.testing.assert_array_equal(pixels(ax)[..., :3], rgb(model.labels_.values[0, :, ::3]))
    assert note(ax).endswith("of every 1 \N{MULTIPLICATION SIGN} 3, at the first t")


def test_every_curve_of_the_sweep_peaks_at_the_true_k(sweep):
    scores = plot.sweep(sweep, ax=axes()).lines[1:4]
    assert [line.get_xdata()[np.argmax(line.get_ydata())] for line in scores] == [4, 4, 4]


def test_the_box_plots_show_runs_of_one_set_or_means_of_several(points, study):
    def dots(ax):
        return np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "o"])

    errors = study.runs["initial_sse"]
    assert dots(plot.study(study, "initial_sse", ax=axes())) == pytest.approx(errors / errors.min())
    two = dkmeans.compare([points[:50], points[50:99]], 3, methods=["maximin", "var-part"], bins=[])
    assert sorted(dots(plot.study(two, ax=axes()))) == sorted(two.normalized["final_sse_mean"])


def test_wrong_calls_say_what_is_wrong_and_open_no_figure(points, model, study):
    wide = np.random.default_rng(0).normal(size=(20, 3))
    mistakes = {
        "no tree": lambda: plot.dendrogram(dkmeans.KMeans(2, init="maximin").fit(wide)),
        "over two columns": lambda: plot.cuts(wide, dkmeans.KMeans(2).fit(wide)),
        "n_cuts must be from 0 to 3": lambda: plot.cuts(points, model, 4),
        "no split 3": lambda: plot.histogram(model, 3),
        "no iterations": lambda: plot.convergence(dkmeans.DivisiveClustering(2).fit(wide)),
        "not fitted": lambda: plot.profiles(dkmeans.KMeans()),
        "not DataFrame": lambda: plot.density(model, points),
        "needs a grid": lambda: plot.label_map(points, model),
        "result of dkmeans.sweep": lambda: plot.sweep(study),
        "criterion must be": lambda: plot.study(study, "sse"),
    }
    for message, call in mistakes.items():
        with pytest.raises(dkmeans.InputError, match=message):
            call()
    assert pyplot.get_fignums() == []


WITHOUT_MATPLOTLIB = """
import sys
sys.modules["matplotlib"] = None
from dkmeans import *
import dkmeans.passes.results.pictures  # what workers load
from dkmeans.cli import main

assert "density" in dir(plot) and all(hasattr(plot, name) for name in dir(plot))
model = KMeans(2).fit([[0.0], [1.0], [5.0]])
assert "<table" in model._repr_html_() and "<table" in model.tree_._repr_html_()
try:
    plot.profiles(model)
except DkmeansError as error:
    print(isinstance(error, ImportError), error)
main(["fit", "x.npy", "-k", "2", "--model", "model.json", "--report", "report.html"])
"""


def test_without_matplotlib_only_drawing_fails_and_says_what_to_install(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(3))
    command = [sys.executable, "-c", WITHOUT_MATPLOTLIB]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.startswith("True pictures and reports need matplotlib"), done.stderr
    assert done.returncode == 1
    assert 'pip install ".[plot]"' in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


@pytest.mark.parametrize("n_outliers", [1, 5])
def test_outliers_do_not_fade_the_profiles_of_the_other_clusters(n_outliers):
    rows = np.repeat(np.eye(3) * 4, 300, axis=0) + np.random.default_rng(0).normal(0, 0.3, (900, 3))
    rows[:n_outliers] += 200 * np.vstack([np.eye(3), -np.eye(3)])[:n_outliers]
    model = dkmeans.KMeans(3 + n_outliers, init=rows[[*range(n_outliers), 299, 300, 600]]).fit(rows)
    image = plot.profiles(model, ax=axes()).images[0]
    assert np.abs(2 * image.norm(image.get_array()) - 1)[model.counts_ > 100].max(axis=1).min() > 0.8


def test_the_axes_of_a_prepared_model_are_marked_in_the_datas_units():
    frame = customers()[["spend", "joined"]]
    prepare = dkmeans.Prepare(log=["spend"], dates=["joined"], scale="zscore")
    ax = plot.density(frame, dkmeans.KMeans(2, prepare=prepare).fit(frame), ax=axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("spend (log scale)", "joined")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["10", "100", "1000"]
    np.testing.assert_allclose(ax.get_xticks(), np.log1p([10, 100, 1000]))
    dates = pd.to_datetime([label.get_text() for label in ax.get_yticklabels()])
    assert dates.tolist() == pd.to_datetime(ax.get_yticks(), unit="D").tolist() != []
