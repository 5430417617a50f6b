"""Marks an axis in the data's own units, where a column was logged, or is a date or a level."""

from __future__ import annotations

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from dkmeans.explain.figures.style import literal
from dkmeans.model.columns import Columns
from dkmeans.prepare.logarithm import signed_exp, signed_log

_FEWEST_TICKS, _MOST_TICKS = 3, 8
_POWERS = 10.0 ** np.arange(151)


def label_axis(axis: Axis, columns: Columns, column: int) -> None:
    """Name and mark an axis along a prepared column. Its limits must be set, as `on_axes` has them."""
    low, high = limits = np.array(axis.get_view_interval())
    axis.set_label_text(literal(columns.names[column]) + " (log scale)" * (column in columns.logged))
    if column >= columns.n_amounts:
        axis.set_ticks([0, 1], ["no", "yes"])
    elif column in columns.logged:
        values = np.concatenate([-_POWERS[::-1], [0], _POWERS])
        if ((signed_log(values) >= low) & (signed_log(values) <= high)).sum() < _FEWEST_TICKS:
            values = np.asarray(MaxNLocator(5).tick_values(*signed_exp(limits)))
        values = values[(signed_log(values) >= low) & (signed_log(values) <= high)]
        values = values[:: 1 + len(values) // _MOST_TICKS]
        axis.set_ticks(signed_log(values), columns.texts(column, values))
    elif column in columns.dates:
        values = np.asarray(MaxNLocator(4).tick_values(low, high))
        values = values[(values >= low) & (values <= high)]
        axis.set_ticks(values, columns.texts(column, values))
    axis.set_view_interval(low, high, ignore=True)
