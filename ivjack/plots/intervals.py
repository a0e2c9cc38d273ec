"""The rows of a table as points with intervals."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivjack.plots.canvas import figure_of, label_rows, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def intervals(
    points: pd.DataFrame, reach: pd.DataFrame, label: str, marks: Sequence[float], ax: Axes | None
) -> Figure:
    """Draw each column of ``points`` plus and minus ``reach``, and a line at each of ``marks``."""
    rows, series = points.shape
    ax = new_axes(ax, 1.2 + 0.3 * (series > 1) + (0.2 + 0.12 * series) * rows)
    for mark in marks:
        ax.axvline(mark, color="0.4", linewidth=1)
    offsets = 0.22 * (np.arange(series) - (series - 1) / 2)
    # The markers differ too, for print without colour.
    for name, offset, marker in zip(points, offsets, cycle("osD")):
        values, heights = points[name], np.arange(rows) + offset
        (dots,) = ax.plot(values, heights, marker, markersize=5, label=name)
        ax.hlines(heights, values - reach[name], values + reach[name], color=dots.get_color())
    label_rows(ax, list(points.index))
    ax.set_xlabel(label, parse_math=False)
    if series > 1:
        ax.legend(frameon=False, ncols=series, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure_of(ax)
