"""The jackknife test of the overidentifying restrictions, in its two forms."""

from dataclasses import replace

import numpy as np

from ivjack._typing import FloatArray
from ivjack.design import Design, LeaveOut
from ivjack.exceptions import give
from ivjack.inference import overid
from ivjack.inference.coefficient_test import FEW_CONTROLS
from ivjack.inference.following import NEGLIGIBLE_SHIFT, Following
from ivjack.inference.hollow_moments import HollowMoments
from ivjack.inference.jackknife_ratio import CorrectedRatio
from ivjack.inference.kclass import tsls_residuals
from ivjack.inference.outcomes import TestResult
from ivjack.inference.sandwich import Errors
from ivjack.projection import Columns

NAME = "Jackknife overidentification test"


def jackknife_overid(
    design: Design, errors: Errors, form: str | None, residuals: overid.Residuals
) -> TestResult:
    """Test in the form that is asked for, or else in the published one where that is valid.

    The published form takes HFUL's ``residuals`` on the rows that have a leave-out fit.
    """
    following, shift = Following.of(design, errors, form), 0.0
    design = following.design
    if not overid.degrees(design):
        give(following.sample.notices)
        return overid.exactly_identified()
    if following.form == "published":
        statistic, shift = _published(design, residuals(design))
        if form is None and shift > NEGLIGIBLE_SHIFT:
            following = replace(following, form="corrected")
    if following.form == "corrected":
        statistic = _corrected(following.sample)
    give(following.cautions(shift))
    assumes = following.assumes("a constant effect", "many instruments")
    test = TestResult.chi2(NAME, overid.NULL, statistic, overid.degrees(design), assumes)
    return test.in_form(following.form)


def _published(design: Design, resid: FloatArray) -> tuple[float, float]:
    """Return the statistic of Chao, Hausman, Newey, Swanson and Woutersen (2014), and by how many
    standard deviations the controls have shifted it."""
    instruments = design.instruments
    variance = instruments.off_diagonal_squared_form(Columns.of(resid**2))[0, 0] / instruments.rank
    statistic = resid @ instruments.off_diagonal(resid) / np.sqrt(variance) + instruments.rank
    if design.k_controls <= FEW_CONTROLS:
        return statistic, 0.0
    # The statistic adds 1 per control to make up for that control's own terms.
    own_terms = design.controls.projection.leverage @ resid**2 / np.sqrt(variance)
    return statistic, abs(design.k_controls - own_terms) / np.sqrt(2 * overid.degrees(design))


def _corrected(sample: LeaveOut) -> float:
    """Return the corrected jackknife Anderson-Rubin statistic at FEFUL's residuals."""
    resid = HollowMoments(sample, sample.clustered.inner_hollow).feful_residuals()
    count = sample.design.k_instruments
    return count + np.sqrt(2 * count) * CorrectedRatio(sample, resid[:, None])(np.ones(1))


def disagreement(design: Design, errors: Errors) -> float | None:
    """Return the p-value if the instruments disagree at the 5% level, and None otherwise.

    The test is the corrected one, or Hansen's where that cannot follow the covariance.
    """
    following = Following.of(design, errors, "corrected")
    if not (df := overid.degrees(following.design)):
        return None
    if following.obstacle:
        test = overid.hansen(design, tsls_residuals(design), errors)
    else:
        test = TestResult.chi2(NAME, overid.NULL, _corrected(following.sample), df, "")
    return test.pvalue if test.pvalue < 0.05 else None
