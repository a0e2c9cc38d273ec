"""When a summary distrusts its interval, and what it tells the reader to use instead."""

from collections.abc import Callable
from typing import NamedTuple

from ivjack.design import Design
from ivjack.design.leave_out import confines_instruments
from ivjack.exceptions import LeverageWarning, silenced
from ivjack.inference import noise
from ivjack.inference.automatic import Automatic
from ivjack.inference.coefficient_test import FEW_CONTROLS, CoefficientTest
from ivjack.inference.following import NEGLIGIBLE_SHIFT, shift_of
from ivjack.inference.jackknife_overid import disagreement
from ivjack.inference.outcomes import ConfidenceSet
from ivjack.inference.sandwich import Errors
from ivjack.results.handover import IVHandover, Remarks
from ivjack.results.summary import number

MOST_INVERTED_INSTRUMENTS = 200
"""A summary inverts the robust covariance of no more instruments than these."""
CROWDING_SHARE = 0.1
"""More controls than this share of the rows shrink the residuals behind a standard error."""


def has_many_controls(design: Design, per_strength: float) -> bool:
    """Tell whether the controls are many beside the instruments' strength K(F - 1), or the rows."""
    strength = design.k_instruments * (design.first_stage_f.min() - 1)
    most = min(per_strength * strength, CROWDING_SHARE * design.nobs)
    return design.k_controls > max(FEW_CONTROLS, most)


def controls_matter(design: Design, per_strength: float) -> bool:
    """Tell whether the controls are too many for an estimator that does not correct for them."""
    is_shifted = shift_of(design.rough, None) > NEGLIGIBLE_SHIFT
    return is_shifted or has_many_controls(design, per_strength)


def better_estimator(
    design: Design, errors: Errors, per_strength: float, effects_differ: bool = False
) -> str:
    """Name the estimator that suits the design."""
    also = "" if effects_differ or design.is_partitioned else ", or feful if the effect is constant"
    if design.is_partitioned and errors.is_dependent:
        return "UJIVE (ujive) with groups=, which needs the data in memory"
    if errors.units is not None and confines_instruments(design, errors.units):
        return (
            "UJIVE (ujive), with groups= if cases are assigned in batches such as shifts. It "
            "cannot leave out these clusters, since each instrument varies in one of them only"
        )
    if errors.is_dependent:
        return f"UJIVE (ujive) with groups={also}"
    if effects_differ or controls_matter(design, per_strength):
        return f"UJIVE (ujive){also}"
    return "hful or ujive"


class Strength(NamedTuple):
    """An F statistic, and the least that Wald intervals need."""

    f_stat: float
    threshold: float

    @classmethod
    def of(cls, design: Design, errors: Errors) -> "Strength":
        """Take the leave-out F, by which a summary judges."""
        return cls(float(noise.leave_out_f(design, errors)), float(noise.weak_below(design)))

    @property
    def is_weak(self) -> bool:
        return self.f_stat < self.threshold


def unequal_effects_bias(title: str, errors: Errors, pvalue: float) -> str:
    """Word the reason against an estimator that needs a constant effect, once that is rejected."""
    causes = "" if errors.is_dependent else "rows are clustered, "
    return (
        f"{title} assumes a constant effect, but the instruments disagree (overidentification "
        f"p = {pvalue:.3f}): {causes}effects differ or an instrument is invalid"
    )


class Judged(NamedTuple):
    """An estimate, as far as its summary depends on it."""

    estimator: IVHandover
    design: Design
    errors: Errors
    automatic_test: Callable[[], CoefficientTest]


def advice(judged: Judged, remarks: Remarks) -> list[str]:
    """Return the reasons to distrust the Wald intervals, with one estimator and one set to use."""
    estimator, design, errors, _ = judged
    # What the tests would warn of belongs in the notes, not beside the printed summary.
    with silenced():
        strength = Strength.of(design, errors)
        weakness = [_weakness(judged, strength)] if strength.is_weak else []
        pvalue = _disagreement(design, errors) if estimator.assumes_constant_effect else None
    biases = list(remarks.biases)
    if pvalue is not None:
        biases.append(unequal_effects_bias(estimator.title, errors, pvalue))
    if biases:
        better = better_estimator(
            design, errors, estimator.controls_per_strength, pvalue is not None
        )
        biases = [f"{'. '.join(biases)}; use {better}."]
    return [*weakness, *biases, *remarks.cautions]


def tests_are_quick(design: Design, errors: Errors) -> bool:
    """Tell whether the robust tests take little enough time to run them unasked."""
    if design.excluded.iterates or design.is_partitioned:
        return False
    if errors.is_dependent and errors.units is None:
        return design.k_instruments <= MOST_INVERTED_INSTRUMENTS
    return noise.is_quick(design, errors)


def _disagreement(design: Design, errors: Errors) -> float | None:
    try:
        return disagreement(design, errors) if tests_are_quick(design, errors) else None
    except (ValueError, ArithmeticError):  # no such test exists here, and the summary still must
        return None


def _weakness(judged: Judged, strength: Strength) -> str:
    design, errors = judged.design, judged.errors
    follows_dependence = errors.is_dependent and not design.is_partitioned
    given = " given the dependence between rows" if follows_dependence else ""
    weak = (
        f"The instruments are weak (leave-out F = {number(strength.f_stat, 2)}{given}, below "
        f"{strength.threshold:.2f}), so do not trust Wald intervals"
    )
    call = 'conf_set("auto")'
    if design.k_endogenous > 1:
        call = 'test_coef(values, "auto"), or conf_set("auto", param=name) for one coefficient'
    if not Automatic.suits(design, errors):
        return f"{weak}; use {call}, which here needs the data in memory."
    if not tests_are_quick(design, errors):
        return f"{weak}; use {call}, which is slow here."
    try:
        test = judged.automatic_test()
        if reason := test.obstacle():
            return f"{weak}. No robust test applies: {reason}."
        if design.k_endogenous == 1:
            region = ConfidenceSet(test.accepted(0.05), 0.05, "auto", design.names.endogenous[0])
            call += f", whose 95% set is {region}"
    except ValueError as error:
        return f"{weak}. No robust test applies: {error}"
    cautions = [str(each) for each in test.cautions() if not isinstance(each, LeverageWarning)]
    return " ".join([f"{weak}; use {call}. {test.remark}.", *cautions])
