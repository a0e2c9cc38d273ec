"""The instruments' leverages and first stage."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ivjack.design import LeaveOut
from ivjack.plots.canvas import chosen_target, figure_of, new_axes
from ivjack.results.iv import IVResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def leverage(results: IVResults, ax: Axes | None = None) -> Figure:
    """Plot a histogram of the leverages. The more they differ, the more LIML can go wrong.

    Parameters
    ----------
    results : IVResults
    ax : Axes, optional
    """
    values = results.model.design.instruments.leverage
    ax = new_axes(ax)
    ax.hist(values, bins=np.linspace(0, 1.02 * values.max(), 61).tolist(), log=True)
    ax.axvline(values.mean(), color="C1", label=f"mean {values.mean():.3g}")
    ax.axvline(values.max(), color="C3", linestyle=":", label=f"largest {values.max():.3g}")
    ax.set(xlabel="Leverage", ylabel="Rows")
    ax.legend(frameon=False)
    return figure_of(ax)


def first_stage(
    results: IVResults, param: str | None = None, bins: int = 25, ax: Axes | None = None
) -> Figure:
    """Plot the regressor against its first-stage fit from the other rows, in bins.

    Both are net of the controls. The in-sample fit always has slope 1; this line is flat if the
    instruments only fit noise. With ``groups``, the fit is from the other clusters.

    Parameters
    ----------
    results : IVResults
    param : str, optional
        The endogenous regressor; by default the first.
    bins : int
    ax : Axes, optional
    """
    name = chosen_target(results.targets, param)
    design, column = results.model.design.leave_out_sample(), 1 + results.targets.index(name)
    regressor = design.net[:, column]
    sample = (
        None if results.errors.left_out is None else LeaveOut.of(design, results.errors.left_out)
    )
    fits = design.leave_out_fit() if sample is None else sample.clustered.lift(sample.leniency)
    fit = fits[:, column - 1]
    slope = fit @ regressor / (fit @ fit)

    scale = np.ones(len(fit)) if design.row_scale is None else design.row_scale
    groups = np.array_split(np.argsort(fit / scale), min(bins, len(fit)))
    means = np.array(
        [[v[g] @ scale[g] / (scale[g] @ scale[g]) for g in groups] for v in (fit, regressor)]
    )
    ends = means[0, [0, -1]]
    ax = new_axes(ax)
    ax.plot(*means, "o", label="bin means")
    ax.plot(ends, slope * ends, label=f"slope {slope:.2f}")
    ax.plot(ends, ends, color="0.6", linestyle=":", label="slope 1")
    ax.set_xlabel("Leave-out first-stage fit, net of controls")
    ax.set_ylabel(f"{name}, net of controls", parse_math=False)
    ax.legend(frameon=False)
    return figure_of(ax)
