"""Two uses of `KernelMoments`: treatment effects and weighted average derivatives."""

from typing import Any

import numpy as np

from ivjack._typing import FloatArray
from ivjack.exceptions import listing
from ivjack.semiparametric.kernel_model import KernelModel
from ivjack.semiparametric.kernel_moments import KernelMoments


class ATE(KernelMoments):
    r"""The average treatment effect :math:`E[\mu_1(X) - \mu_0(X)]`, if X holds every confounder.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and continuous confounders.
    treatment : str or array_like
        0 and 1, or False and True.
    bandwidth, kernel, order
        As for `KernelMoments`.
    """

    key, title = "ate", "Average treatment effect"
    _column_options = ("treatment",)

    def _configure(  # type: ignore[override]
        self, treatment: Any = None, bandwidth: Any = None, kernel: str = "gaussian", order: int = 2
    ) -> None:
        if treatment is None:
            raise TypeError('Name the treatment, as in treatment="d".')
        KernelModel._configure(self, bandwidth, kernel, order)
        self.treatment = treatment

    def _groups(self) -> FloatArray:
        treated = self.sample.extras["treatment"]
        if set(values := np.unique(treated)) != {0, 1}:
            name = self.treatment or "treatment"
            raise ValueError(f"{name} must take the values 0 and 1, not {listing(values)}.")
        return treated

    def _parameters(self) -> tuple[FloatArray, list[str]]:
        return np.zeros(1), [self.treatment or "treatment"]

    def _moments(self, theta: FloatArray, fitted: FloatArray) -> FloatArray:
        return fitted[:, 1:] - fitted[:, :1] - theta


class WeightedAverageDerivative(KernelMoments):
    r"""The weighted average derivative :math:`E[w(X)\,\partial E(Y|X)/\partial X]`.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and continuous regressors.
    weight : str, array_like or callable, optional
        w, as a column, its values, or a function of the data frame; by default 1. It is not
        normalised. Kernel derivatives are biased at the edge of the data and noisy where the data
        are thin, so w should vanish there.
    bandwidth, kernel, order
        As for `KernelMoments`.
    """

    key, title = "weighted_average_derivative", "Weighted average derivative"
    _column_options = ("weight",)
    derivative = True

    def _configure(  # type: ignore[override]
        self, weight: Any = None, bandwidth: Any = None, kernel: str = "gaussian", order: int = 2
    ) -> None:
        KernelModel._configure(self, bandwidth, kernel, order)
        self.weight = weight

    def _parameters(self) -> tuple[FloatArray, list[str]]:
        return np.zeros(len(self.sample.names)), self.sample.names

    def _moments(self, theta: FloatArray, fitted: FloatArray) -> FloatArray:
        return (fitted.T * self.sample.extras.get("weight", 1.0)).T - theta
