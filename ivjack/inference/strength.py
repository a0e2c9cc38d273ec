"""How strong the instruments are: first-stage statistics and tests of weakness."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.exceptions import give
from ivjack.inference.conjugate import random_vectors
from ivjack.inference.efficient import fits_each_cluster, singular_reason
from ivjack.inference.following import Following
from ivjack.inference.jackknife_ar import JackknifeRatio
from ivjack.inference.jackknife_ratio import CorrectedRatio
from ivjack.inference.outcomes import TestResult
from ivjack.inference.route import Route, Work
from ivjack.inference.sandwich import ROUNDING_SHARE, Errors
from ivjack.projection import Columns, NotPositiveDefinite
from ivjack.projection.small import inverse_form, relative_eigen

JACKKNIFE_THRESHOLD = 4.14
_ONE_REGRESSOR = (
    'it is defined for one endogenous regressor; use "kleibergen_paap" or first_stage()'
)
_RANK_NULL = "The first stage has deficient rank, so the model is not identified"
_SPECTRUM = Work(solves=0, cubes=6)


class RobustStage:
    """The regression of a combination of y and D on the instruments, with its robust covariance.

    Coefficients refer to an orthonormal basis. ``what`` names the result in messages.
    """

    def __init__(
        self, design: Design, errors: Errors, combination: FloatArray, what: str, work: Work
    ) -> None:
        self.design, self.errors, self.combination = design, errors.robust, combination
        self._usual = design.first_stage_variance(combination)
        self._route = Route(design, self.errors, what, work, design.df_first_stage)

    @property
    def _resid(self) -> FloatArray:
        return self.design.unexplained @ self.combination

    @cached_property
    def _is_estimable(self) -> bool:
        return not fits_each_cluster(self.design, self.errors)

    def _cov_on(self, basis: Columns) -> FloatArray:
        scores = basis.scale_rows(self._resid)
        return self.errors.meat(scores, self.design.df_first_stage, self._usual)

    @cached_property
    def _cov(self) -> FloatArray:
        return self._cov_on(self._route.basis)

    def spectrum(self) -> FloatArray:
        """Return the covariance's eigenvalues, ascending."""
        return np.linalg.eigvalsh(self._cov)

    def effective_f(self) -> float:
        """Return Montiel Olea and Pflueger's F, or NaN without a positive variance."""
        trace = self._trace() if self._is_estimable else 0.0
        explained = self.combination @ self.design.explained_gram @ self.combination
        return float(explained / trace) if trace > 0 else np.nan

    def _trace(self) -> float:
        if not self._route.is_iterative:
            return float(self._cov.trace())
        design, dependence, resid = self.design, self._route.dependence, self._resid
        # The trace is a difference of large sums. One direction's variance has far less rounding.
        direction = design.excluded @ next(random_vectors(design.nobs))
        variance = (resid * direction) @ (dependence @ (resid * direction))
        if abs(variance) <= ROUNDING_SHARE * self._usual * (direction @ direction):
            return 0.0
        correction = self.errors.correction(design.nobs, design.df_first_stage)
        return correction * dependence.trace(design.excluded, resid)

    def wald(self, others: FloatArray | None = None) -> float:
        """Test the coefficients, apart from the directions that fit some other combinations.

        It is NaN unless their covariance is positive definite.
        """
        design, route = self.design, self._route
        others = np.empty((len(self.combination), 0)) if others is None else others
        count = others.shape[1]
        if not self.errors.supports(design.k_instruments - count) or not self._is_estimable:
            return np.nan
        fitted, held = design.explained @ self.combination, (design.explained @ others).T
        try:
            basis = route.basis_for(self._resid, self._usual, [fitted], held)
        except NotPositiveDefinite:
            return np.nan
        cov = self._cov_on(basis) if route.is_iterative else self._cov
        coefficients = basis.cross(design.net)
        tested = coefficients @ self.combination
        if count:
            rest = np.linalg.qr(coefficients @ others, mode="complete")[0][:, count:]
            tested, cov = tested @ rest, rest.T @ cov @ rest
        return inverse_form(tested, cov)


def effective_f(design: Design) -> FloatArray:
    """Return Montiel Olea and Pflueger's F for each column of ``[y, D]``, for independent rows."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return design.explained_gram.diagonal() / (design.excluded.leverage @ design.unexplained**2)


def conditional_f(design: Design) -> FloatArray:
    """Return Sanderson and Windmeijer's F for each endogenous regressor, given the others."""
    # Column k of the inverse is regressor k less its 2SLS fit on the others, up to scale.
    shares, vectors = _weakest(design)
    combinations = vectors / np.maximum(shares, 1e-30) @ vectors.T
    explained, unexplained = (
        np.einsum("ik,ij,jk->k", combinations, gram[1:, 1:], combinations)
        for gram in (design.explained_gram, design.unexplained_gram)
    )
    with np.errstate(divide="ignore"):
        return explained / rank_degrees(design) / (unexplained / design.df_first_stage)


def rank_degrees(design: Design) -> int:
    return design.k_instruments - design.k_endogenous + 1


def jackknife_test(design: Design, errors: Errors, form: str | None = None) -> TestResult:
    """Mikusheva and Sun's (2022) pre-test: the jackknife AR statistic of the regressor itself."""
    name = "Jackknife pre-test for weak identification"
    null = "Identification is so weak that the 5% JIVE Wald test may reject over 10% of the time"
    following, regressor = Following.of(design, errors, form), np.array([[0.0], [1.0]])
    if design.k_endogenous > 1:
        return TestResult(name, null, reason=_ONE_REGRESSOR)
    give(following.cautions())
    if following.form == "published":
        statistic = JackknifeRatio(following.design, regressor)(np.ones(1))
    else:
        statistic = CorrectedRatio(following.sample, regressor, net_of_signal=True)(np.ones(1))
    # The threshold is the 5% critical value when the statistic's mean is 2.5.
    pvalue = float(special.ndtr(2.5 - statistic))
    assumes = following.assumes("many instruments", "unequal effects")
    test = TestResult(
        name, null, statistic, pvalue, None, "N(2.5, 1)", assumes, JACKKNIFE_THRESHOLD
    )
    return test.in_form(following.form)


def effective_f_test(design: Design, errors: Errors) -> TestResult:
    """Montiel Olea and Pflueger's (2013) simplified test, with Patnaik's approximation."""
    name = "Effective F test"
    null = "The bias of 2SLS may exceed 10% of its worst-case benchmark"
    if design.k_endogenous > 1:
        return TestResult(name, null, reason=_ONE_REGRESSOR)
    # The reference distribution needs the spectrum, which no solve gives.
    stage = RobustStage(design, errors, np.array([0.0, 1.0]), "the effective F test", _SPECTRUM)
    if np.isnan(statistic := stage.effective_f()):
        return TestResult(name, null, reason=singular_reason(design, errors))
    spectrum = stage.spectrum()
    trace = spectrum.sum()
    df = float(21 * trace**2 / (spectrum @ spectrum + 20 * trace * spectrum[-1]))
    reference = stats.ncx2(df, 10 * df, scale=1 / df)
    label = f"noncentral chi2({df:.1f}) / {df:.1f}"
    assumes = f"few instruments; allows {errors.robust.allows_for}"
    pvalue, threshold = float(reference.sf(statistic)), float(reference.isf(0.05))
    return TestResult(name, null, statistic, pvalue, df, label, assumes, threshold)


def _weakest(design: Design) -> tuple[FloatArray, FloatArray]:
    """Return the partial R-squared of combinations of D, weakest first, and the combinations."""
    return relative_eigen(design.explained_gram[1:, 1:], design.net_gram[1:, 1:])


def _rank_test(design: Design, name: str, wald: float, assumes: str) -> TestResult:
    """Report the customary F form, with the p-value of the chi-squared form."""
    assumes += ". Rejecting shows identification, not strength"
    test = TestResult.chi2(name, _RANK_NULL, wald, rank_degrees(design), assumes)
    count = design.k_instruments
    return replace(
        test, statistic=float(wald / count), distribution=f"{test.distribution} / {count}"
    )


def cragg_donald_test(design: Design, errors: Errors) -> TestResult:
    """The first-stage F of the combination of regressors that the instruments explain least."""
    share = _weakest(design)[0][0]
    wald = design.df_first_stage * share / (1 - share) if share < 1 else np.inf
    return _rank_test(design, "Cragg-Donald test", wald, "homoskedastic, independent errors")


def kleibergen_paap_test(design: Design, errors: Errors) -> TestResult:
    """Kleibergen and Paap's (2006) rk Wald statistic: a robust Cragg-Donald test."""
    name = "Kleibergen-Paap test"
    directions = np.vstack([np.zeros(design.k_endogenous), _weakest(design)[1]])
    stage = RobustStage(design, errors, directions[:, 0], f"the {name}", Work())
    if np.isnan(wald := stage.wald(directions[:, 1:])):
        return TestResult(name, _RANK_NULL, reason=singular_reason(design, errors))
    return _rank_test(design, name, wald, f"few instruments; allows {errors.robust.allows_for}")


METHODS: dict[str, Callable[[Design, Errors], TestResult]] = {
    "jackknife": jackknife_test,
    "effective_f": effective_f_test,
    "cragg_donald": cragg_donald_test,
    "kleibergen_paap": kleibergen_paap_test,
}
