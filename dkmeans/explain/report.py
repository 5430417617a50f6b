"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import resources
from string import Template
from typing import TYPE_CHECKING

import numpy as np

from dkmeans._version import __version__
from dkmeans.arrays import Array
from dkmeans.errors import counted
from dkmeans.explain.examples import examples_html
from dkmeans.explain.figures import tree as tree_figures
from dkmeans.explain.figures.curves import convergence
from dkmeans.explain.figures.density import density
from dkmeans.explain.figures.label_map import label_map, map_axes
from dkmeans.explain.figures.profiles import profiles, profiles_size
from dkmeans.explain.figures.style import SIZE
from dkmeans.explain.figures.svg import svg
from dkmeans.explain.markup import Markup, joined, pairs, swatch, table, tag
from dkmeans.explain.notebook import clusters_html
from dkmeans.explain.summary import WIDE, center_texts, facts, offsets
from dkmeans.model.fitted import Model
from dkmeans.model.settings import DIVISIVE_CLUSTERING
from dkmeans.passes.data import Data

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.axes import Axes

_MOST_CLUSTERS, _MOST_COLUMNS = 256, 16  # in the tables
_MOST_TRAITS = 3  # of one cluster
_LEAST_TRAIT = 0.25  # standard deviations


@dataclass(frozen=True)
class Report:
    """The parts of the page, which are made while the rows of the fit are still at hand."""

    parts: Mapping[str, object]  # by their names in the template

    @staticmethod
    def of(model: Model, data: Data) -> Report:
        """Make the parts from a model and the rows that it was fitted on. The report does not keep those."""
        return Report(_parts(model, data))

    def page(self, typical: pa.Table | None = None) -> str:
        """Return the page as HTML, with a section for any `typical` rows: those nearest to each centre."""
        template = Template(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
        return template.substitute(self.parts, typical="" if typical is None else _typical(typical))


def _typical(rows: pa.Table) -> Markup:
    is_cut = rows["cluster"].to_numpy().max(initial=0) >= _MOST_CLUSTERS
    note = "The rows nearest to each centre. Rows count from 0, and distances are in scaled units."
    note += f" The table has the first {_MOST_CLUSTERS} clusters; dkmeans nearest shows all." * bool(is_cut)
    content = joined([tag("h2", "Typical rows"), tag("p", note), examples_html(rows, _MOST_CLUSTERS)])
    return Markup('<section id="typical">{}</section>').format(content)


def _parts(model: Model, data: Data) -> dict[str, object]:
    moments, source, (k, d) = data.moments, data.rows.source, model.solution.centers.shape
    deviations = np.sqrt(moments.errors(moments.means())[0][0] / moments.weights()[0])
    settings = [(name, _setting(value)) for name, value in model.settings.stored().items()]
    settings.append(("rows weighted", _setting(data.weighted)))
    left_out = ", ".join(f"{name} ({why})" for name, why in source.left_out.items())
    cut = [
        f"{most} of {n:,} {what}"
        for most, n, what in ((_MOST_CLUSTERS, k, "clusters"), (_MOST_COLUMNS, d * (d <= WIDE), "columns"))
        if n > most
    ]
    return {
        "title": joined([f"{counted(k, 'cluster')} in {source.name}"]),
        "facts": pairs(facts(model) + [("left out", left_out)] * bool(left_out)),
        "settings": pairs(settings),
        "shown": f" The table has the first {' and '.join(cut)}; the model file has all." if cut else "",
        "clusters": clusters_html(model, _MOST_CLUSTERS, _MOST_COLUMNS),
        "traits": _traits(model, deviations),
        "pictures": joined(_pictures(model, data, deviations)),
        "version": __version__,
        "method_version": model.method_version,
    }


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "given centres" if isinstance(value, np.ndarray) else "none" if value is None else str(value)


def _traits(model: Model, deviations: Array) -> Markup:
    """Tabulate for each cluster the columns in which its centre is farthest from the mean."""
    apart, centers, names = offsets(model, deviations), model.centers, model.column_names
    means = model.shares @ centers
    rows = [["cluster", "most unlike the mean in", *[""] * (min(_MOST_TRAITS, len(names)) - 1)]]
    for cluster, offset in enumerate(apart[:_MOST_CLUSTERS]):
        traits: list[str] = []
        for j in np.argsort(-np.abs(offset), kind="stable")[:_MOST_TRAITS]:
            if abs(offset[j]) >= _LEAST_TRAIT:
                own, mean = center_texts(np.array([centers[cluster, j], means[j]]))
                detail = tag("small", f"{own} against {mean} ({offset[j]:+.1f} sd)")
                traits.append(joined(["high " if offset[j] > 0 else "low ", tag("b", names[j]), detail]))
        traits = traits or ["close to the mean in every column"]
        rows.append([swatch(cluster), *traits, *[""] * (len(rows[0]) - 1 - len(traits))])
    return table(rows, left=range(len(rows[0])))


def _pictures(model: Model, data: Data, deviations: Array) -> Iterator[Markup]:
    """Yield the figures that apply to this model and its data."""
    tree = model.tree
    yield _picture(
        partial(density, data, model), "The rows in their clusters' colours. Numbers mark the centres."
    )
    if map_axes(data.rows.source.grid):
        yield _picture(partial(label_map, data.rows, model.labeller), "The cluster of each grid point.")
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
    if len(model.solution.centers) > 1:
        caption = "Red is above the column's mean, and blue below it."
        yield _picture(partial(profiles, model, deviations), caption, profiles_size(model))


def _picture(draw: Callable[[Axes], object], caption: str, size: tuple[float, float] = SIZE) -> Markup:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg(draw, size)).decode()}"
    image = Markup('<img src="{}" alt="{}">').format(source, caption)
    return tag("figure", image, tag("figcaption", caption), style="grid-column:1/-1" if size[0] > 8 else "")
