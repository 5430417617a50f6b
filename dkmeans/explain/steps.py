"""A model's preparation in plain words, for the report."""

from __future__ import annotations

from collections.abc import Mapping

from dkmeans.errors import counted
from dkmeans.io.cells.weights import LabelledWeights
from dkmeans.io.columns import listing
from dkmeans.model.fitted import Model
from dkmeans.prepare.request import Prepare

_DIVISORS = {
    "minmax": "its range",
    "zscore": "its standard deviation",
    "robust": "the range of its middle half",
}
_MOST_LISTED = 30  # columns


def steps_in_words(model: Model, left_out: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return each step that was taken, as a title and a text. `left_out` has any reasons, by column."""
    prepare = model.settings.prepare or Prepare()
    steps = [("left out", _listed(left_out))] if left_out else []
    for title, (names, effect) in {
        "dates": (prepare.dates, "counted in days"),
        "logarithms": (prepare.log, "compared by ratios, so that a few large values do not decide"),
        "categories": (prepare.categories, "two values are either the same or not"),
    }.items():
        steps += [(title, f"{listing(names, _MOST_LISTED, str)}: {effect}")] if names else []
    if isinstance(fill := prepare.fill, dict):
        steps.append(("gaps filled", _listed(fill)))
    elif fill is not None:
        steps.append(("gaps filled", "with the column's median" if fill == "median" else f"with {fill:g}"))
    if prepare.clip:
        ends = f"the lowest and the highest {100 * prepare.clip:g}% of each numeric column"
        steps.append(("extremes", f"{ends} count as no more extreme than the rest"))
    if scaling := model.settings.scaling:
        steps.append(("units", f"each numeric column is divided by {_DIVISORS[scaling]}, so no unit matters"))
    if isinstance(weights := prepare.weights, LabelledWeights):
        weights = {f"by {' and '.join(weights.axes.sizes)}": ""}
    elif isinstance(weights, tuple):
        weights = dict(zip(model.preparation.columns or model.column_names, weights, strict=False))
    steps += [("column weights", _listed(weights))] if weights else []
    if components := model.preparation.components:
        patterns = f"{counted(len(components), 'pattern')} in which the rows differ most"
        steps.append(
            ("components", f"only the {patterns}, with {components.explained.sum():.0%} of the variance")
        )
    return steps


def _listed(notes: Mapping[str, object]) -> str:
    """List columns, each with any note on it."""
    return listing(notes, _MOST_LISTED, lambda name: name + f" ({notes[name]})" * (notes[name] != ""))
