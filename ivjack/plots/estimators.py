"""Several estimators side by side, on one sample or over simulated ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import pandas as pd

from ivjack._typing import FloatArray
from ivjack.plots.canvas import chosen_target, figure_of, label_rows, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Compared(Protocol):
    targets: list[str]

    def to_frame(self, alpha: float) -> pd.DataFrame: ...


class Simulated(Protocol):
    estimates: pd.DataFrame
    truth: float


def forest(
    comparison: Compared, param: str | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Plot each estimator's coefficient and Wald interval.

    Parameters
    ----------
    comparison : Comparison
    param : str, optional
        The endogenous regressor; by default the first.
    alpha : float
    ax : Axes, optional
    """
    name = chosen_target(comparison.targets, param)
    frame = comparison.to_frame(alpha)
    frame = frame[frame["regressor"] == name]
    ax = new_axes(ax, 1.2 + 0.35 * len(frame))
    ax.hlines(range(len(frame)), frame["low"], frame["high"], linewidth=2)
    ax.plot(frame["coef"], range(len(frame)), "o")
    label_rows(ax, list(frame.index))
    ax.set_xlabel(f"Coefficient of {name}, with {100 * (1 - alpha):g}% interval", parse_math=False)
    return figure_of(ax)


def distributions(simulation: Simulated, ax: Axes | None = None) -> Figure:
    """Plot each estimator's median, quartiles and 5% to 95% range over the draws.

    Parameters
    ----------
    simulation : MonteCarloResults
    ax : Axes, optional
    """
    quantiles: FloatArray = simulation.estimates.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()
    rows = range(quantiles.shape[1])
    ax = new_axes(ax, 1.4 + 0.35 * len(rows))
    ax.axvline(simulation.truth, color="C3", linewidth=1, label="truth")
    ax.hlines(rows, quantiles[0], quantiles[4], linewidth=1, label="5% to 95%")
    ax.hlines(rows, quantiles[1], quantiles[3], linewidth=7, alpha=0.5, label="quartiles")
    ax.plot(quantiles[2], rows, "o", label="median")
    label_rows(ax, list(simulation.estimates))
    ax.set_xlabel("Estimate")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure_of(ax)
