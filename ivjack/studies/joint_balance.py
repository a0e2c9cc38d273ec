"""The joint test that leniency predicts none of several covariates."""

from dataclasses import replace

import numpy as np

from ivjack._typing import FloatArray
from ivjack.inference.outcomes import TestResult
from ivjack.projection import NotPositiveDefinite, check_dense_size
from ivjack.projection.indicators import RANK_TOLERANCE
from ivjack.projection.kernels import independent_in_order, one_hot
from ivjack.projection.small import relative_eigen
from ivjack.studies.refit import OutcomeFit, Refit

NAME, NULL = "Joint balance test", "leniency predicts no covariate"


class JointBalance:
    """Stacks the moments ``v'Gx`` of up to ``most`` covariates, each on its own rows.

    Let u and η be the residuals of v on the controls and of x on all instruments, scaled to the
    size of the errors. A row's score has two parts::

        a = u Gx + η G'P_W v        c = η G'M_W v

    Under the null ``G'M_W v`` is pure noise. The sum of ``(a + c)²`` then counts the variance of
    noise times noise twice, and that of ``a (a + c)`` once, which needs no sum over pairs. The
    variance is the latter, but in no direction less than the sum of ``a²``.
    """

    def __init__(self, refit: Refit, nobs: int, most: int) -> None:
        check_dense_size(nobs, most, "the covariates' scores", "Test fewer levels.", copies=3)
        self.refit = refit
        self.moments: list[float] = []
        # One row for each covariate; a row of the data that lacks it has the score 0.
        self.net, self.own, self.added = np.zeros((3, most, nobs))
        self._first_stage_errors: dict[Refit, FloatArray] = {}

    def add(self, fit: OutcomeFit) -> None:
        refit, place = fit.refit, len(self.moments)
        clustered = refit.sample.clustered
        if refit not in self._first_stage_errors:
            scaled = clustered.inflation @ refit.sample.unexplained[:, 1]
            self._first_stage_errors[refit] = clustered.lift(scaled)
        first_stage = self._first_stage_errors[refit]
        own = clustered.lift(clustered.inner_inflation @ clustered.reduce(fit.net))
        own *= refit.instrument
        own += first_stage * fit.through_controls
        self.moments.append(fit.moment)
        self.net[place, refit.rows], self.own[place, refit.rows] = fit.net, own
        self.added[place, refit.rows] = first_stage * fit.through_net

    def _sums(self) -> tuple[FloatArray, FloatArray]:
        """Return the sums of ``a a'`` and of ``a c'`` over the independent units."""
        count, rows = len(self.moments), self.refit.rows
        own, added = self.own[:count, rows], self.added[:count, rows]
        if not self.refit.errors.clusters:
            return own @ own.T, own @ added.T
        squares, products = np.zeros((2, count, count))
        for sign, labels in self.refit.errors.weighted_clusters(None):
            members = one_hot(labels, labels.max() + 1).T.tocsr()
            first, second = (np.array([members @ row for row in part]) for part in (own, added))
            squares += sign * first @ first.T
            products += sign * first @ second.T
        return squares, products

    def test(self) -> TestResult:
        refit, net = self.refit, self.net[: len(self.moments)]
        # The last level of a categorical covariate, say, adds nothing to the others.
        kept = independent_in_order(net @ net.T, RANK_TOLERANCE)
        count, none = len(kept), TestResult(NAME, NULL)
        if not refit.errors.supports(count):
            clusters = min(refit.errors.cluster_counts)
            return replace(none, reason=f"{count} covariates need more than {clusters} clusters")
        squares, products = (each[np.ix_(kept, kept)] for each in self._sums())
        try:
            shares, axes = relative_eigen((products + products.T) / 2, squares)
        except NotPositiveDefinite:
            return replace(none, reason="the scores' variance is not positive definite")
        statistic = ((np.array(self.moments)[kept] @ axes) ** 2 / (1 + np.maximum(shares, 0))).sum()
        assumes = refit.assumes
        if refit.use_t:
            return TestResult.f(NAME, NULL, statistic / count, count, refit.df_resid, assumes)
        return TestResult.chi2(NAME, NULL, statistic, count, assumes)
