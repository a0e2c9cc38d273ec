"""Mikusheva and Sun's jackknife Anderson-Rubin test, and its inversion."""

from functools import cached_property

import numpy as np
from scipy import special, stats

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.exceptions import VarianceWarning, check_choice, warn
from ivjack.inference.coefficient_test import (
    CoefficientTest,
    Intervals,
    quadratic_in_step,
    warn_of_many_controls,
)
from ivjack.inference.outcomes import TestResult
from ivjack.inference.sandwich import Errors
from ivjack.projection import Columns, scale_rows

MOST_EXACT_ROWS = 20_000
"""With more distinct rows, the variance's weights drop a square that is negligible by then."""


class JackknifeRatio:
    r"""The statistic for any :math:`v = M_W [y, D] \cdot axes \cdot c`, as a function of c.

    It is :math:`v'B_\perp v / \sqrt{2\sum_{i \ne j} w_i w_j P_{ij}^2 / (m_i m_j + P_{ij}^2)}`,
    with :math:`P = P_\perp`, :math:`m_i = 1 - P_{ii}` and :math:`w = v \circ Mv`.
    """

    def __init__(self, design: Design, axes: FloatArray) -> None:
        warn_of_many_controls(design)
        excluded = design.excluded
        net, noise = design.net @ axes, design.unexplained @ axes
        self.numerator = axes.T @ design.explained_gram @ axes
        self.numerator -= Columns.of(net).gram(excluded.leverage)

        self.pairs = np.triu_indices(axes.shape[1])
        first, second = self.pairs
        products = net[:, first] * noise[:, second]
        products += (first != second) * net[:, second] * noise[:, first]
        labels = design.span.distinct_rows(design.variables.weights, MOST_EXACT_ROWS)
        if labels is not None:
            self.variance = 2 * excluded.pair_form(labels, products)
        else:
            inflated = Columns.of(scale_rows(products, 1 / (1 - excluded.leverage)))
            self.variance = 2 * excluded.off_diagonal_squared_form(inflated)

    def parts(self, combination: FloatArray) -> tuple[float, float]:
        """Return the numerator and the estimate of its variance."""
        weights = np.outer(combination, combination)[self.pairs]
        return combination @ self.numerator @ combination, weights @ self.variance @ weights

    def __call__(self, combination: FloatArray) -> float:
        numerator, variance = self.parts(combination)
        if variance <= 0:
            warn("The jackknife variance is not positive, so the test is NaN.", VarianceWarning)
            return np.nan
        return float(numerator / np.sqrt(variance))


class JackknifeAndersonRubin(CoefficientTest):
    r"""A test that stays valid with many weak instruments and heteroskedasticity.

    The published normal ``reference`` over-rejects at moderate K, so by default
    :math:`K + \sqrt{2K}\cdot` statistic is referred to :math:`\chi^2(K)`.
    """

    name = "Jackknife Anderson-Rubin test"
    needs_leave_out = True

    def __init__(
        self, design: Design, errors: Errors, use_t: bool, reference: str = "chi2"
    ) -> None:
        super().__init__(design, errors, use_t)
        check_choice("reference", reference, ("chi2", "normal"))
        self.is_normal = reference == "normal"

    @cached_property
    def _ratio(self) -> JackknifeRatio:
        return JackknifeRatio(self.design, self.axes)

    def _test(self, combination: FloatArray, null: str) -> TestResult:
        statistic, count = self._ratio(combination), self.design.k_instruments
        assumes = (
            "valid instruments, however many and weak, independent rows and few controls; allows "
            "heteroskedasticity"
        )
        if self.is_normal:
            pvalue, label = special.ndtr(-statistic), "N(0, 1), one-sided"
        else:
            pvalue = special.chdtrc(count, max(count + np.sqrt(2 * count) * statistic, 0))
            label = f"(chi2({count}) - {count}) / sqrt({2 * count})"
        return TestResult(self.name, null, statistic, float(pvalue), count, label, assumes)

    def _accepted_steps(self, alpha: float) -> Intervals:
        count, ratio = self.design.k_instruments, self._ratio
        critical = (stats.chi2.isf(alpha, count) - count) / np.sqrt(2 * count)
        critical = stats.norm.isf(alpha) if self.is_normal else critical
        # The pairs' weights are 1, -t and t^2, so each antidiagonal gives one power of t.
        signed = np.fliplr(ratio.variance * np.outer([1, -1, 1], [1, -1, 1]))
        variance = np.polynomial.Polynomial([signed.trace(2 - power) for power in range(5)])

        def accepts(combination: FloatArray) -> bool:
            # Where the variance is not positive, the limit as it falls to 0 decides.
            numerator, spread = ratio.parts(combination)
            accepted = numerator <= critical * np.sqrt(max(spread, 0))
            if accepted and spread <= 0:
                warn(
                    "The set has values whose jackknife variance is not positive.", VarianceWarning
                )
            return accepted

        numerator = quadratic_in_step(ratio.numerator)
        quartic = numerator**2 - critical**2 * variance
        return self._between(np.append(quartic.roots(), numerator.roots()), accepts)
