"""The wild restricted efficient bootstrap."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from ivjack._typing import BoolArray, FloatArray, Rows
from ivjack.exceptions import give
from ivjack.inference.bootstrap.grid import at_angle
from ivjack.inference.bootstrap.refit import Estimates, Moments, Refit
from ivjack.inference.bootstrap.samples import Recipe
from ivjack.inference.bootstrap.tails import Tails
from ivjack.inference.bootstrap.wild_test import WildTest, kept
from ivjack.inference.coefficient_test import Intervals, null_in_words
from ivjack.inference.efficient import fits_each_cluster
from ivjack.inference.outcomes import TestResult
from ivjack.projection.small import inverse_form, relative_eigen

COVARIANCES = ("HC0", "HC1", "nonrobust", "cluster", "hte", "HAC")
"""Those that a draw can follow; HAC only without lags."""


class RestrictedEfficient(WildTest):
    r"""Refit the estimator, and its t or Wald statistic, in samples that obey the null.

    With :math:`u = Ya` the residual at the null and :math:`r = Y'Mu / u'Mu`, the reduced form's
    efficient fit is :math:`\bar Y = HY(I - ar')`, and a sample is
    :math:`\bar Y + M_W \omega (Y - \bar Y)`. That equals :math:`U ar' + X(I - ar')` for
    :math:`U = M_W \omega Y` and :math:`X = HY + M_W \omega MY`, which do not depend on the null.
    So the moments of U and X serve the whole search for a set.
    """

    name = "Wild restricted efficient bootstrap"
    _place: int | None = None
    """The one regressor that is tested, if there are others."""
    _for_all_nulls: Moments | None = None

    def alone(self, place: int) -> Self:
        """Return the test of one regressor; the others take their LIML estimates under the null."""
        single = copy(self)
        single._place = range(self.design.k_endogenous)[place]
        return single

    @property
    def _tested(self) -> list[int]:
        return [*range(self.design.k_endogenous)] if self._place is None else [self._place]

    @property
    def _tails(self) -> Tails:
        return Tails(2 if len(self._tested) == 1 else 1, self.weights.count)

    @cached_property
    def _refit(self) -> Refit:
        design = self.design
        is_overidentified = design.k_instruments > design.k_endogenous
        return Refit(self.rule, self.errors.cov_type, design.nobs, is_overidentified)

    @cached_property
    def _recipe(self) -> Recipe:
        """U beside X."""
        identity = np.eye(len(self.axes))
        return Recipe(np.kron([[0, 1], [0, 0]], identity), np.kron([[1, 0], [1, 1]], identity))

    @cached_property
    def _sample_moments(self) -> Moments:
        of_u = self._recipe.combined(np.eye(self._recipe.width, len(self.axes)))
        return self._refit.moments(self.draws.observed(of_u))

    @property
    def _observed(self) -> Estimates:
        return self._refit.estimates(self._sample_moments, np.eye(len(self.axes)), self._tested)

    @cached_property
    def _fits_each_cluster(self) -> bool:
        return fits_each_cluster(self.design, self.errors)

    def obstacle(self) -> str | None:
        errors, count = self.errors, len(self._tested)
        if reason := super().obstacle():
            return reason
        if errors.cov_type not in COVARIANCES:
            return (
                f"its draws do not compute the {errors.cov_type!r} covariance; fit with "
                'cov_type="HC0", or use the method "bootstrap_ar"'
            )
        if not errors.supports(count):
            return f"there are {self._units}, and a test of {count} coefficients needs more"
        if self._fits_each_cluster:
            return (
                "the instruments fit each cluster by itself, as judge dummies do when the clusters "
                "are judges or courts, so no draw can tell a cluster's noise from its first stage"
            )
        cov = self._observed.cov[0]
        if np.isnan(inverse_form(np.ones(count), cov)):
            return "the estimate has no positive variance to studentise with"
        return None

    def _mix(self, null: FloatArray) -> FloatArray:
        """Return what turns U and X into a sample, for a null on the first and the tested axes."""
        identity = np.eye(len(self.axes))
        own = [0, *(1 + place for place in self._tested)]
        free = np.column_stack([identity[:, own] @ null, np.delete(identity, own, axis=1)])
        residual = free[:, 0]
        if free.shape[1] > 1:
            grams = (free.T @ gram @ free for gram in (self.explained, self.net))
            residual = free @ relative_eigen(*grams)[1][:, 0]
        # The second term keeps the ratio defined where the instruments fit the residual exactly.
        with_noise = (self._unexplained + 1e-15 * self.net) @ residual
        along = np.outer(residual, with_noise) / (with_noise @ residual)
        return np.vstack([along, identity - along])

    @cached_property
    def _unexplained(self) -> FloatArray:
        return self.axes.T @ self.design.unexplained_gram @ self.axes

    def _statistics(self, estimates: Estimates, null: FloatArray) -> FloatArray:
        return estimates.t_values(null) if len(null) == 2 else estimates.wald(-null[1:])

    def _drawn(self, moments: Moments, mix: FloatArray, null: FloatArray) -> FloatArray:
        return self._statistics(self._refit.estimates(moments, mix, self._tested), null)

    def test(self, values: FloatArray) -> TestResult:
        null = null_in_words([self.design.names.endogenous[k] for k in self._tested], values)
        give(self.cautions())
        if reason := self.obstacle():
            return TestResult(self.name, null, reason=reason)
        return self.evaluate(values, null)

    def evaluate(self, values: FloatArray, null: str) -> TestResult:
        steps = (values - self.origin[self._tested]) / self.unit[self._tested]
        return self._test(np.append(1.0, -steps), null)

    def _test(self, combination: FloatArray, null: str) -> TestResult:
        mix, tails = self._mix(combination), self._tails
        if self._for_all_nulls is not None:
            drawn = self._drawn(self._for_all_nulls, mix, combination)
        else:  # one null needs half as many columns
            blocks = map(self._refit.moments, self.draws.blocks(self._recipe.combined(mix)))
            as_they_are = np.eye(len(self.axes))
            drawn = np.concatenate([self._drawn(each, as_they_are, combination) for each in blocks])
        observed = float(self._statistics(self._observed, combination)[0])
        correction = self._correction(self.errors, self.design.df_resid)
        statistic = observed / (correction**0.5 if len(combination) == 2 else correction)
        assumes = f"{self._constant_effect}valid instruments that are not very weak"
        return self._result(null, statistic, tails, tails.marks(drawn, observed), assumes)

    def accepted(self, alpha: float) -> Intervals:
        origin, unit = (float(each[self._tested[0]]) for each in (self.origin, self.unit))
        steps = self._accepted_steps(alpha)
        return [(origin + unit * low, origin + unit * high) for low, high in steps]

    def _accepted_steps(self, alpha: float) -> Intervals:
        refit, tails, observed = self._refit, self._tails, self._observed
        if self._for_all_nulls is None:
            first = refit.moments(self.draws.observed(self._recipe))
            blocks = map(refit.moments, self.draws.blocks(self._recipe))
            self._for_all_nulls = Moments(*kept(blocks, first, tails.draws))
        moments = self._for_all_nulls

        def compare(angle: float, draws: Rows) -> BoolArray:
            null = at_angle(angle)
            drawn = self._drawn(moments.take(draws), self._mix(null), null)
            return tails.marks(drawn, float(observed.t_values(null)[0]), unit=null[0])

        return self._inverted(compare, tails, self._starting_angles(self._tested[0]), alpha)
