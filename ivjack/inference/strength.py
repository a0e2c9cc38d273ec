"""How strong the instruments are: first-stage statistics and tests of weakness."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special, stats

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.exceptions import give
from ivjack.inference.efficient import fits_each_cluster, singular_reason
from ivjack.inference.following import Following
from ivjack.inference.jackknife_ar import JackknifeRatio
from ivjack.inference.jackknife_ratio import CorrectedRatio
from ivjack.inference.outcomes import TestResult
from ivjack.inference.sandwich import Errors
from ivjack.projection.small import inverse_form, relative_eigen

JACKKNIFE_THRESHOLD = 4.14
_ONE_REGRESSOR = (
    'it is defined for one endogenous regressor; use "kleibergen_paap" or first_stage()'
)
_RANK_NULL = "The first stage has deficient rank, so the model is not identified"


def coefficient_cov(design: Design, errors: Errors, combination: FloatArray) -> FloatArray:
    """Return the robust covariance of the instruments' coefficients, in their orthonormal basis,
    for a combination of y and D. It is 0 where it cannot be estimated."""
    if fits_each_cluster(design, errors):
        return np.zeros((design.k_instruments,) * 2)
    scores = design.excluded.basis.scale_rows(design.unexplained @ combination)
    return errors.robust.meat(
        scores, design.df_first_stage, design.first_stage_variance(combination)
    )


def robust_f(design: Design, errors: Errors, column: int, cov: FloatArray) -> float:
    """Return the Wald statistic divided by K, for a column of ``[y, D]``."""
    if not errors.supports(design.k_instruments):
        return np.nan
    coefficients = design.excluded.basis.cross(design.net[:, column])
    return inverse_form(coefficients, cov) / design.k_instruments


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
    spectrum = np.linalg.eigvalsh(coefficient_cov(design, errors, np.array([0.0, 1.0])))
    trace = spectrum.sum()
    if not trace > 0:
        return TestResult(name, null, reason=singular_reason(design, errors))
    statistic = float(design.explained_gram[1, 1] / trace)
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
    directions = _weakest(design)[1]
    coefficients = design.excluded.basis.cross(design.net[:, 1:]) @ directions
    weakest = coefficients[:, 0]
    cov = coefficient_cov(design, errors, np.append(0.0, directions[:, 0]))
    if design.k_endogenous > 1:
        rest = np.linalg.qr(coefficients[:, 1:], mode="complete")[0][:, design.k_endogenous - 1 :]
        weakest, cov = weakest @ rest, rest.T @ cov @ rest
    wald = inverse_form(weakest, cov)
    if np.isnan(wald) or not errors.supports(len(weakest)):
        return TestResult(name, _RANK_NULL, reason=singular_reason(design, errors))
    return _rank_test(design, name, wald, f"few instruments; allows {errors.robust.allows_for}")


METHODS: dict[str, Callable[[Design, Errors], TestResult]] = {
    "jackknife": jackknife_test,
    "effective_f": effective_f_test,
    "cragg_donald": cragg_donald_test,
    "kleibergen_paap": kleibergen_paap_test,
}
