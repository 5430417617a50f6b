"""One self-contained HTML page about a model's clusters."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import resources
from importlib.util import find_spec
from string import Template
from typing import TYPE_CHECKING

import numpy as np

from dkmeans._version import __version__
from dkmeans.arrays import Array
from dkmeans.errors import counted
from dkmeans.explain.examples import examples_html
from dkmeans.explain.figures import tree as tree_figures
from dkmeans.explain.figures.center_maps import center_maps, center_maps_size, has_maps
from dkmeans.explain.figures.curves import convergence
from dkmeans.explain.figures.density import density
from dkmeans.explain.figures.label_map import label_map, map_axes
from dkmeans.explain.figures.profiles import profiles, profiles_size
from dkmeans.explain.figures.style import SIZE, named_size
from dkmeans.explain.figures.svg import svg
from dkmeans.explain.findings import MOST_CLUSTERS, Findings
from dkmeans.explain.markup import Markup, joined, pairs, tag
from dkmeans.explain.notebook import clusters_html
from dkmeans.explain.steps import steps_in_words
from dkmeans.explain.summary import facts, is_wide, offsets
from dkmeans.model.fitted import Model
from dkmeans.model.settings import DIVISIVE_CLUSTERING
from dkmeans.passes.data import Data

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 16  # in the table of centres
_MOST_MAPS = 36  # clusters


def page(findings: Findings, data: Data, left_out: Mapping[str, str], typical: pa.Table | None) -> str:
    """Return the page as HTML.

    `data` are the rows of the findings, prepared for the pictures, and `typical` any that are nearest to each
    centre. `left_out` has the columns that were no features, each with the reason.
    """
    model, moments = findings.model, data.moments
    k, d = len(model.centers), model.n_features
    deviations = np.sqrt(moments.errors(moments.means())[0][0] / moments.weights()[0])
    if components := model.preparation.components:  # the rows have only those, so the fit's deviations serve
        deviations = np.zeros(model.n_columns)
        deviations[components.columns] = components.deviations
    settings = [
        (name, _setting(value)) for name, value in model.settings.stored().items() if name != "prepare"
    ]
    settings.append(("rows weighted", _setting(data.weighted)))
    skipped = f" Left out for missing values: {counted(data.n_skipped, 'row')}." * bool(data.n_skipped)
    n_described = len(findings.quartiles) + len(findings.levels)
    parts = {
        "title": joined([f"{counted(k, 'cluster')} in {data.name}"]),
        "skipped": skipped,
        "maps": _maps(model) if _shows_maps(model) else "",
        "cards": findings.cards(offsets(model, deviations)),
        "medians": findings.medians(),
        "described": _cut(k, n_described, d, "describe() gives all"),
        "typical": "" if typical is None else _typical(model, typical),
        "preparation": _preparation(model, left_out),
        "pictures": joined(_pictures(model, data, deviations)),
        "shown": _cut(k, _MOST_COLUMNS, d * (not is_wide(model)), "the model file has all"),
        "clusters": clusters_html(model, MOST_CLUSTERS, _MOST_COLUMNS),
        "facts": pairs(facts(model)),
        "settings": pairs(settings),
        "method": joined(_method_pictures(model, data)),
        "version": __version__,
        "method_version": model.method_version,
    }
    return Template(resources.files(__package__).joinpath("report.html").read_text("utf-8")).substitute(parts)


def _cut(k: int, n_shown: int, d: int, way: str) -> str:
    """Say so if a table lacks some of `k` clusters or of `d` columns."""
    sizes = (MOST_CLUSTERS, k, "clusters"), (n_shown, d, "columns")
    cut = [f"{most} of {n:,} {what}" for most, n, what in sizes if n > most]
    return f" The table has {' and '.join(cut)}; {way}." if cut else ""


def _section(name: str, title: str, note: str, content: Markup) -> Markup:
    return Markup('<section id="{}">{}</section>').format(
        name, joined([tag("h2", title), tag("p", note), content])
    )


def _typical(model: Model, rows: pa.Table) -> Markup:
    note = "The rows nearest to each centre. Rows count from 0, and distances are in scaled units."
    note += _cut(len(model.centers), 0, 0, "dkmeans nearest shows all")
    return _section("typical", "Typical rows", note, examples_html(rows, model.names[:MOST_CLUSTERS]))


def _preparation(model: Model, left_out: Mapping[str, str]) -> str:
    note = "These steps decide which rows count as alike. The numbers above are those of the data as it is."
    if "prepare" in model.settings.automatic and model.notes:
        note, steps = f'{note} prepare="auto" chose them.', [*model.notes]
    else:  # any notes advise on preparation
        steps = [*steps_in_words(model, left_out), *model.notes]
    return _section("preparation", "How the rows were compared", note, pairs(steps)) if steps else ""


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "given centres" if isinstance(value, np.ndarray) else "none" if value is None else str(value)


def _shows_maps(model: Model) -> bool:
    return 1 < len(model.centers) <= _MOST_MAPS and has_maps(model) and find_spec("xarray") is not None


def _maps(model: Model) -> Markup:
    note = (
        "Each cluster's average. Red is above that of all rows and blue below it. Grey cells have no values."
    )
    size = center_maps_size(model)
    image = _image(partial(center_maps, model, True), note, size, f"max-width:{1.2 * size[0]:.1f}in")
    return _section("maps", "The clusters as maps", note, image)


def _pictures(model: Model, data: Data, deviations: Array) -> Iterator[Markup]:
    """Yield the figures that show the clusters."""
    size = named_size(len(model.centers))
    if len(model.centers) > 1 and not _shows_maps(model):
        caption = "Each cluster's average. Red is above that of all rows, and blue below it."
        yield _picture(partial(profiles, model, deviations), caption, profiles_size(model))
    caption = "The rows in their clusters' colours. Similar rows lie close together."
    yield _picture(partial(density, data, model), caption, size)
    if map_axes(data.rows.source.grid):
        yield _picture(partial(label_map, data.rows, model), "The cluster of each grid point.", size)


def _method_pictures(model: Model, data: Data) -> Iterator[Markup]:
    """Yield the figures that show how the fit went."""
    tree = model.tree
    if model.solution.history:
        steps = "the epochs of mini-batches" if model.ran_epochs else "Lloyd's iterations"
        yield _picture(partial(convergence, model), f"How the SSE fell during {steps}.")
    if tree is not None and tree.n_clusters > 1:
        later = " Its leaves are where the fit started, not the final clusters." * (
            model.settings.estimator != DIVISIVE_CLUSTERING
        )
        yield _picture(partial(tree_figures.histogram, tree, 0), "The tree's first split.")
        if data.n_columns == 2:
            yield _picture(partial(tree_figures.cuts, data, tree), f"The tree's cuts.{later}")
        size = tree_figures.dendrogram_size(tree)
        yield _picture(partial(tree_figures.dendrogram, tree), f"The tree, from the top down.{later}", size)


def _picture(draw: Callable[[Axes], object], caption: str, size: tuple[float, float] = SIZE) -> Markup:
    image = _image(lambda figure: draw(figure.add_subplot()), caption, size)
    return tag("figure", image, tag("figcaption", caption), style="grid-column:1/-1" if size[0] > 8 else "")


def _image(
    draw: Callable[[Figure], object], caption: str, size: tuple[float, float], style: str = ""
) -> Markup:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg(draw, size)).decode()}"
    styled = Markup(' style="{}"').format(style) if style else ""
    return Markup('<img src="{}" alt="{}"{}>').format(source, caption, styled)
