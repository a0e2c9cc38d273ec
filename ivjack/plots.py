"""Plots. Each takes ``ax=`` and returns the figure; they need the ``plot`` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivjack._typing import FloatArray
from ivjack.design import LeaveOut
from ivjack.exceptions import check_choice
from ivjack.parallel import optional, with_progress
from ivjack.results.iv import IVResults
from ivjack.results.testable import InvertingResults

__all__ = ["distributions", "first_stage", "forest", "leverage", "pvalue_curves"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure

_METHOD_LABELS = {
    "wald": "Wald",
    "jackknife_ar": "jackknife AR",
    "jackknife_score": "jackknife score",
    "mjel": "modified JEL",
    "auto": "auto",
}


class Compared(Protocol):
    targets: list[str]

    def to_frame(self, alpha: float) -> pd.DataFrame: ...


class Simulated(Protocol):
    estimates: pd.DataFrame
    truth: float


def _figure(ax: Axes) -> Figure:
    return cast("Figure", ax.figure)


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    if (pyplot := optional("matplotlib.pyplot")) is None:
        raise ImportError("Plots need matplotlib: install ivjack with its plot extra.")
    ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _target(names: Sequence[str], param: str | None) -> str:
    check_choice("param", param or names[0], names)
    return param or names[0]


def _label_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.grid(axis="x", alpha=0.3)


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
    name = _target(comparison.targets, param)
    frame = comparison.to_frame(alpha)
    frame = frame[frame["regressor"] == name]
    ax = _axes(ax, 1.2 + 0.35 * len(frame))
    ax.hlines(range(len(frame)), frame["low"], frame["high"], linewidth=2)
    ax.plot(frame["coef"], range(len(frame)), "o")
    _label_rows(ax, list(frame.index))
    ax.set_xlabel(f"Coefficient of {name}, with {100 * (1 - alpha):g}% interval", parse_math=False)
    return _figure(ax)


def pvalue_curves(
    results: InvertingResults,
    methods: Sequence[str] | None = None,
    alpha: float = 0.05,
    values: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot each test's p-value against the null, with its confidence set as a bar below.

    Parameters
    ----------
    results : results with one coefficient of interest
    methods : list of str, optional
        By default Wald, AR and jackknife AR for IV results, and every method for others.
    alpha : float
    values : array_like, optional
        Where to evaluate the tests; by default a range that holds the sets' end points.
    ax : Axes, optional
    """
    if methods is None:
        methods = ("wald", "ar", "jackknife_ar") if "ar" in results.methods else results.methods
    sets = {
        m: results.conf_set(m, alpha) for m in ([methods] if isinstance(methods, str) else methods)
    }
    if values is None:
        ends = np.array(
            [
                end
                for each in (results.conf_set(alpha=alpha), *sets.values())
                for pair in each.intervals
                for end in pair
            ]
        )
        ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.array([-1.0, 1.0])
        margin = np.ptp(ends) * (0.15 if all(each.is_bounded for each in sets.values()) else 0.6)
        estimate = np.asarray(results.params)[results.model.exog_names.index(results.targets[0])]
        values = np.append(np.linspace(ends.min() - margin, ends.max() + margin, 200), estimate)
    values = np.sort(np.asarray(values, dtype=float))

    ax = _axes(ax)
    for place, (method, region) in enumerate(sets.items()):
        steps = with_progress(values, [1] * len(values), "value")
        pvalues = [results.test_coef(value, method).pvalue for value in steps]
        (line,) = ax.plot(values, pvalues, label=_METHOD_LABELS.get(method, method.upper()))
        height = -0.05 * (place + 1)
        for interval in region.intervals:
            shown = np.clip(interval, values[0], values[-1])
            ax.plot(shown, [height] * 2, color=line.get_color(), linewidth=4, solid_capstyle="butt")
            for end, true_end, marker in zip(shown, interval, "<>", strict=True):
                if end != true_end and shown[0] < shown[1]:
                    ax.plot(end, height, marker, color=line.get_color(), markersize=8)
    ax.axhline(alpha, color="0.4", linestyle=":", linewidth=1)
    ax.set_yticks([alpha, 0.25, 0.5, 0.75, 1])
    ax.set_xlabel(
        f"Coefficient of {results.targets[0]}; bars are {100 * (1 - alpha):g}% sets",
        parse_math=False,
    )
    ax.set_ylabel("p-value")
    ax.legend(frameon=False)
    return _figure(ax)


def leverage(results: IVResults, ax: Axes | None = None) -> Figure:
    """Plot a histogram of the leverages. The more they differ, the more LIML can go wrong.

    Parameters
    ----------
    results : IVResults
    ax : Axes, optional
    """
    values = results.model.design.instruments.leverage
    ax = _axes(ax)
    ax.hist(values, bins=np.linspace(0, 1.02 * values.max(), 61).tolist(), log=True)
    ax.axvline(values.mean(), color="C1", label=f"mean {values.mean():.3g}")
    ax.axvline(values.max(), color="C3", linestyle=":", label=f"largest {values.max():.3g}")
    ax.set(xlabel="Leverage", ylabel="Rows")
    ax.legend(frameon=False)
    return _figure(ax)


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
    name = _target(results.targets, param)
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
    ax = _axes(ax)
    ax.plot(*means, "o", label="bin means")
    ax.plot(ends, slope * ends, label=f"slope {slope:.2f}")
    ax.plot(ends, ends, color="0.6", linestyle=":", label="slope 1")
    ax.set_xlabel("Leave-out first-stage fit, net of controls")
    ax.set_ylabel(f"{name}, net of controls", parse_math=False)
    ax.legend(frameon=False)
    return _figure(ax)


def distributions(simulation: Simulated, ax: Axes | None = None) -> Figure:
    """Plot each estimator's median, quartiles and 5% to 95% range over the draws.

    Parameters
    ----------
    simulation : MonteCarloResults
    ax : Axes, optional
    """
    quantiles: FloatArray = simulation.estimates.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()
    rows = range(quantiles.shape[1])
    ax = _axes(ax, 1.4 + 0.35 * len(rows))
    ax.axvline(simulation.truth, color="C3", linewidth=1, label="truth")
    ax.hlines(rows, quantiles[0], quantiles[4], linewidth=1, label="5% to 95%")
    ax.hlines(rows, quantiles[1], quantiles[3], linewidth=7, alpha=0.5, label="quartiles")
    ax.plot(quantiles[2], rows, "o", label="median")
    _label_rows(ax, list(simulation.estimates))
    ax.set_xlabel("Estimate")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return _figure(ax)
