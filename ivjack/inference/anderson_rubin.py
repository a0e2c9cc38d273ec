"""The Anderson-Rubin test, classical and robust, and its inversion."""

from functools import cached_property

import numpy as np
from scipy import stats

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.exceptions import check_choice
from ivjack.inference.coefficient_test import CoefficientTest, Intervals, quadratic_in_step
from ivjack.inference.efficient import fits_each_cluster, singular_reason
from ivjack.inference.outcomes import TestResult
from ivjack.inference.sandwich import Errors
from ivjack.projection import Columns
from ivjack.projection.small import inverse_form, relative_eigen


class AndersonRubin(CoefficientTest):
    r"""Test that the instruments do not explain :math:`v = y - D\beta_0`.

    Under homoskedasticity the statistic is :math:`(v'P_\perp v / K) / (v'Mv / (n - K - L))`.
    Otherwise it is :math:`g'\Omega^{-1}g / K`, with :math:`g = Z'M_W v`. ``residuals`` chooses
    what :math:`\Omega` is made from: ``"restricted"`` is :math:`M_W v`, which keeps the test's
    size with dozens of instruments or few clusters; ``"unrestricted"`` is :math:`Mv`, which gives
    the robust F test of the reduced form.
    """

    name = "Anderson-Rubin test"
    follows_dependence = True

    def __init__(
        self, design: Design, errors: Errors, use_t: bool, residuals: str = "restricted"
    ) -> None:
        super().__init__(design, errors, use_t)
        check_choice("residuals", residuals, ("restricted", "unrestricted"))
        self.is_restricted = residuals == "restricted"
        counts = errors.cluster_counts
        self.df_denom = (min(counts) - 1 if counts else design.df_first_stage) if use_t else None

    @cached_property
    def _moments(self) -> FloatArray:
        return self.design.excluded.basis.cross(self.design.net @ self.axes)

    @cached_property
    def _variances(self) -> FloatArray:
        """The covariance of the moments of axes a and b, as ``[a, :, b, :]``."""
        design, basis = self.design, self.design.excluded.basis
        resid = (design.net if self.is_restricted else design.unexplained) @ self.axes
        scores = Columns.of(*(basis.scale_rows(column) for column in resid.T))
        usual = np.repeat([*map(design.first_stage_variance, self.axes.T)], basis.width)
        df_resid = None if self.is_restricted else design.df_first_stage
        meat = self.errors.robust.meat(scores, df_resid, usual)
        return meat.reshape(len(self.axes), basis.width, len(self.axes), basis.width)

    def _statistic(self, combination: FloatArray) -> float:
        design = self.design
        if self.errors.is_homoskedastic:
            weights = self.axes @ combination
            variance = weights @ design.unexplained_gram @ weights / design.df_first_stage
            return (
                float(weights @ design.explained_gram @ weights / variance) / design.k_instruments
            )
        variance = np.einsum("a,aibj,b->ij", combination, self._variances, combination)
        return inverse_form(self._moments @ combination, variance) / design.k_instruments

    def obstacle(self) -> str | None:
        if self.errors.is_homoskedastic:
            return None
        enough = self.errors.supports(self.design.k_instruments)
        enough = enough and not fits_each_cluster(self.design, self.errors)
        if enough and not np.isnan(self._statistic(np.eye(len(self.axes))[0])):
            return None
        return singular_reason(self.design, self.errors)

    def can_reject(self) -> bool:
        """Tell whether a 5% test has any power: its statistic is at most the number of clusters."""
        critical = stats.chi2.isf(0.05, self.design.k_instruments)
        return min(self.errors.cluster_counts, default=np.inf) > critical and not self.obstacle()

    def overid_pvalue(self) -> float:
        """Test the overidentifying restrictions with the statistic at LIML's residuals."""
        design = self.design
        residuals = relative_eigen(design.explained_gram, design.net_gram)[1][:, 0]
        statistic = design.k_instruments * self._statistic(np.linalg.solve(self.axes, residuals))
        return float(stats.chi2.sf(statistic, design.k_instruments - design.k_endogenous))

    def _test(self, combination: FloatArray, null: str) -> TestResult:
        errors = "homoskedastic, independent errors"
        if not self.errors.is_homoskedastic:
            errors = f"many rows per instrument; allows {self.errors.robust.allows_for}"
        assumes = f"{self._constant_effect}valid instruments, however weak, and {errors}"
        count = self.design.k_instruments
        return TestResult.f(
            self.name, null, self._statistic(combination), count, self.df_denom, assumes
        )

    def _accepted_steps(self, alpha: float) -> Intervals:
        design, count = self.design, self.design.k_instruments
        if self.df_denom is None:
            critical = stats.chi2.isf(alpha, count)
        else:
            critical = count * stats.f.isf(alpha, count, self.df_denom)
        if self.errors.is_homoskedastic:
            form = (
                design.explained_gram - critical / design.df_first_stage * design.unexplained_gram
            )
            roots = quadratic_in_step(self.axes.T @ form @ self.axes).roots()
        else:
            roots = self._robust_roots(critical)
        return self._between(roots, lambda each: not count * self._statistic(each) > critical)

    def _robust_roots(self, critical: float) -> FloatArray:
        """Solve ``det(critical * Omega(t) - g(t) g(t)') = 0``, a quadratic eigenvalue problem."""
        moments = self._moments
        form = critical * self._variances - np.einsum("ia,jb->aibj", moments, moments)
        constant, linear, square = form[0, :, 0], -form[0, :, 1] - form[1, :, 0], form[1, :, 1]
        size = len(constant)
        lower = -np.linalg.solve(constant, np.hstack([square, linear]))
        reciprocals = np.linalg.eigvals(np.vstack([np.eye(size, 2 * size, k=size), lower]))
        return 1 / reciprocals[reciprocals != 0]
