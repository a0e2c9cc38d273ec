"""Plots. Each takes ``ax=`` and returns the figure; they need the ``plot`` extra."""

from typing import TYPE_CHECKING

from ivjack.plots.estimators import distributions, forest
from ivjack.plots.instruments import first_stage, leniency, leverage
from ivjack.plots.pvalues import pvalue_curves

__all__ = ["distributions", "first_stage", "forest", "leniency", "leverage", "pvalue_curves"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
