"""Two uses of `KernelMoments`: treatment effects and weighted average derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ivjack._typing import Column, Data, EvalEnv, FloatArray, Missing
from ivjack.exceptions import listing
from ivjack.models.functions import fit_formula, fits
from ivjack.results.testable import TestableResults
from ivjack.semiparametric.kernel_model import KernelModel
from ivjack.semiparametric.kernel_moments import KernelMoments
from ivjack.semiparametric.smoothing import KernelName

Weight: TypeAlias = Column | Callable[[pd.DataFrame], ArrayLike]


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
        self,
        treatment: Column | None = None,
        bandwidth: ArrayLike | None = None,
        kernel: str = "gaussian",
        order: int = 2,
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
        return np.zeros(1), [str(self.treatment or "treatment")]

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
        self,
        weight: Weight | None = None,
        bandwidth: ArrayLike | None = None,
        kernel: str = "gaussian",
        order: int = 2,
    ) -> None:
        KernelModel._configure(self, bandwidth, kernel, order)
        self.weight = weight

    def _parameters(self) -> tuple[FloatArray, list[str]]:
        return np.zeros(len(self.sample.names)), self.sample.names

    def _moments(self, theta: FloatArray, fitted: FloatArray) -> FloatArray:
        return (fitted.T * self.sample.extras.get("weight", 1.0)).T - theta


@fits(ATE)
def ate(
    formula: str,
    data: Data,
    *,
    treatment: Column | None = None,
    bandwidth: ArrayLike | None = None,
    kernel: KernelName = "gaussian",
    order: int = 2,
    subset: Column | None = None,
    missing: Missing = "drop",
    eval_env: EvalEnv | None = None,
    cov_type: Literal["jackknife"] | None = None,
    use_t: bool = False,
) -> TestableResults:
    """Estimate an average treatment effect by kernel regression."""
    return fit_formula(ATE.from_formula, locals())


@fits(WeightedAverageDerivative)
def weighted_average_derivative(
    formula: str,
    data: Data,
    *,
    weight: Weight | None = None,
    bandwidth: ArrayLike | None = None,
    kernel: KernelName = "gaussian",
    order: int = 2,
    subset: Column | None = None,
    missing: Missing = "drop",
    eval_env: EvalEnv | None = None,
    cov_type: Literal["jackknife"] | None = None,
    use_t: bool = False,
) -> TestableResults:
    """Estimate a weighted average derivative by kernel regression."""
    return fit_formula(WeightedAverageDerivative.from_formula, locals())
