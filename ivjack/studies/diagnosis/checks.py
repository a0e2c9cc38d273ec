"""The checks, each with one figure and a verdict in plain words."""

from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ivjack.design.leave_out import BY_JUDGE
from ivjack.design.regression import UNIT_LEVERAGE
from ivjack.exceptions import counted
from ivjack.inference import following
from ivjack.models import grouped
from ivjack.results.summary import number
from ivjack.studies.diagnosis.estimators import Estimators
from ivjack.studies.diagnosis.influence import Influence
from ivjack.studies.diagnosis.intervals import Intervals
from ivjack.studies.diagnosis.study import LEVEL, Study, Unsuitable, defined

Status = Literal["ok", "note", "problem"]
PERFECT = 1 - 1e-12
LARGE_MOVE = 1.0
"""In standard errors."""


class Check(NamedTuple):
    check: str
    measure: str
    figure: float
    threshold: float
    status: Status
    verdict: str

    @property
    def shown(self) -> str:
        """The measure with its figure."""
        if self.measure == "p-value":
            return "p < 0.001" if self.figure < 0.001 else f"p = {self.figure:.3f}"
        if isinstance(self.figure, int):
            return f"{self.measure}: {self.figure:,}"
        if self.measure.startswith("Standard error"):
            return f"{self.measure}: {number(self.figure)}"
        return self.measure and f"{self.measure}: {self.figure:,.2f}"


def checks(
    study: Study, estimators: Estimators, intervals: Intervals, influence: Influence | None
) -> Iterator[Check]:
    """Yield those that suit the design; the study records why the others do not."""
    found = (
        _strength(study),
        _perfect_fit(study),
        _effective_f(study),
        _instruments(study),
        _controls(study),
        study.attempt("Clusters", partial(_clusters, study)),
        study.attempt("Leverage", partial(_leverage, study)),
        _agreement(study, intervals),
        study.attempt("Difference from OLS", partial(_endogeneity, study)),
        _estimator(study, estimators),
        _standard_errors(study, estimators),
        _influence(influence) if influence else None,
    )
    return filter(None, found)


def _strength(study: Study) -> Check:
    strength = study.strength
    needs = f"{strength.threshold:.2f}, where irrelevant instruments give about 1"
    status: Status = "ok"
    verdict = f"The instruments are strong enough: the figure passes {needs}."
    if strength.is_weak:
        status = "problem"
        verdict = (
            f"The instruments are weak: the figure should pass {needs}. Do not trust the usual "
            "standard errors, p-values or intervals."
        )
    if study.design.k_endogenous > 1:
        verdict += " It is for the mix of regressors that they predict least."
    return Check("Strength", "Leave-out F", *strength, status, verdict)


def _perfect_fit(study: Study) -> Check | None:
    design = study.design
    share = float((design.explained_gram.diagonal() / design.net_gram.diagonal())[1:].max())
    if share < PERFECT:
        return None
    verdict = (
        "The instruments reproduce a regressor exactly, so every estimator treats it as exogenous, "
        "as OLS does. Check the formula."
    )
    return Check("First stage", "Partial R-squared", share, 1, "problem", verdict)


def _effective_f(study: Study) -> Check | None:
    if (strength := study.effective_f) is None:
        return None
    verdict = (
        f"It {'is below' if strength.is_weak else 'passes'} {strength.threshold:.2f}, Montiel Olea "
        "and Pflueger's bar for keeping the bias of 2SLS below a tenth of its worst case."
    )
    status: Status = "note" if strength.is_weak else "ok"
    return Check("Effective F", "Effective F", *strength, status, verdict)


def _instruments(study: Study) -> Check:
    count = counted(study.design.k_instruments, "instrument")
    status: Status = "ok"
    verdict = f"With {count}, overfitting the first stage moves 2SLS by less than a standard error."
    if study.has_many_instruments:
        status = "note"
        verdict = (
            f"{count} are many for their strength: 2SLS overfits the first stage, and can be "
            "pulled towards OLS by this many standard errors."
        )
    return Check(
        "Instruments", "Worst bias of 2SLS, in s.e.", study.instrument_bias, 1, status, verdict
    )


def _controls(study: Study) -> Check:
    status: Status = "ok"
    verdict = "They are few beside the rows and the instruments' strength."
    if study.has_many_controls:
        status = "note"
        verdict = (
            "There are enough of them to bias JIVE, HFUL and their like, but not UJIVE or FEFUL."
        )
    return Check("Controls", "Number", int(study.design.k_controls), np.nan, status, verdict)


def _clusters(study: Study) -> Check:
    if not study.clusters:
        raise Unsuitable("none were given")
    count = min(each.count for each in study.clusters)
    status: Status = "ok"
    verdict = "They are enough for clustered errors and tests."
    if study.confining:
        status = "problem"
        verdict = f"Each instrument varies in one cluster of {study.confining[0].name} only. "
        verdict += f"{BY_JUDGE}." if study.is_judge_design else "So the robust tests are undefined."
    elif count < grouped.FEW_CLUSTERS:
        status = "problem"
        verdict = f"They are too few for clustered errors, which need {grouped.FEW_CLUSTERS}."
    elif count < following.FEW_CLUSTERS:
        status = "note"
        verdict = f"With fewer than {following.FEW_CLUSTERS}, errors and tests are only rough."
    return Check("Clusters", "Number", count, following.FEW_CLUSTERS, status, verdict)


def _leverage(study: Study) -> Check:
    leverages = study.design.rough.instruments.leverages
    if leverages.probes:
        raise Unsuitable("with effects this densely linked it is only sampled")
    status: Status = "ok"
    verdict = "No row decides its own first-stage fit, as one of leverage 1 would."
    if alone := int((leverages.value >= UNIT_LEVERAGE).sum()):
        status = "note"
        verdict = (
            f"The first stage fits {counted(alone, 'row')} exactly, as it does a category's only "
            "row. Jackknife estimators drop such rows."
        )
    elif dropped := study.results.dropped.get("leverage 1"):
        status = "note"
        verdict = (
            f"Your fit dropped {counted(dropped, 'row')} of leverage 1, such as a category's only "
            "row. Give that number with the sample size."
        )
    return Check("Leverage", "Largest", float(leverages.value.max()), 1, status, verdict)


def _agreement(study: Study, intervals: Intervals) -> Check | None:
    if (test := study.agreement) is None:
        return None
    causes = "effects differ" if study.errors.is_dependent else "rows are clustered, effects differ"
    causes += ", or an instrument is invalid"
    status: Status = "note"
    if study.disagreement is not None:
        verdict = f"The instruments point to different effects: {causes}."
    elif intervals.finds_disagreement:
        verdict = f'This test finds no disagreement, but that of "auto" does: perhaps {causes}.'
    else:
        status = "ok"
        verdict = (
            "No disagreement between the instruments is found. That shows neither that they are "
            "valid nor that the effect is constant."
        )
    return Check("Agreement", "p-value", test.pvalue, LEVEL, status, f"{verdict} ({test.name})")


def _endogeneity(study: Study) -> Check:
    if study.strength.is_weak or not study.has_few_instruments or study.is_crowded:
        raise Unsuitable("its test needs few, strong instruments and few controls")
    if study.has_bad_clusters:
        raise Unsuitable("its test is not valid with these clusters")
    pvalue = defined(study.results.test_endogeneity()).pvalue
    verdict = "2SLS differs from OLS by more than chance."
    if pvalue >= LEVEL:
        verdict = "2SLS cannot be told from OLS, which does not show that OLS is right."
    return Check("Difference from OLS", "p-value", pvalue, LEVEL, "ok", verdict)


def _estimator(study: Study, estimators: Estimators) -> Check:
    own, best = estimators.own, estimators.best
    status: Status = "ok"
    verdict = f"No known bias of {own.title} applies here"
    verdict += ", but for that of weak instruments." if study.strength.is_weak else "."
    if study.faults:
        status, verdict = "problem", ". ".join(study.faults) + "."
    elif estimators.drawback:
        status, verdict = "note", f"{estimators.drawback}."
    elif study.model.assumes_constant_effect and study.is_overidentified:
        status = "note"
        verdict = f"{own.title} is valid only if the effect is the same for everyone."
    if best is None or best.model is own.model:
        return Check("Your estimator", "", np.nan, np.nan, status, verdict)
    gap = float(np.abs((own.slopes - best.slopes) / best.slope_errors).max())
    return Check(
        "Your estimator", f"Gap to {best.model.title}, in s.e.", gap, np.nan, status, verdict
    )


def _standard_errors(study: Study, estimators: Estimators) -> Check:
    errors, figure = study.errors, float(estimators.own.slope_errors.max())
    status: Status = "ok"
    verdict = f"They allow for {errors.allows_for}."
    if np.isnan(figure):
        status, verdict = "problem", "The variance estimate is not positive, so they are undefined."
    elif study.faults or study.strength.is_weak or study.has_bad_clusters:
        status, verdict = "note", "Do not rely on them, for the reasons above."
    elif errors.is_homoskedastic:
        status = "note"
        verdict = "They assume that every row's error has the same variance, which is seldom so."
    elif study.crowds(errors):
        status = "note"
        verdict = "The controls take up so many of the rows that the errors may be too small."
    elif cautions := study.model.cautions(errors):
        status, verdict = "note", " ".join(cautions)
    measure = "Standard error" if study.design.k_endogenous == 1 else "Standard error, largest"
    return Check("Your errors", measure, figure, np.nan, status, verdict)


def _influence(influence: Influence) -> Check:
    most = max(influence.moves, key=lambda move: move.size)
    title = influence.of.title
    status: Status = "note" if most.size > LARGE_MOVE else "ok"
    verdict = "Nothing was found whose removal moves the estimate by a standard error."
    if np.isnan(most.without):
        status = "problem"
        verdict = f"The estimate rests on {most.name}: the other rows do not identify the model."
    elif status == "note":
        verdict = (
            f"Without {most.name}, {title} gives about {number(most.without)} for "
            f"{most.regressor}. Check those data, and report the estimate without them too."
        )
    return Check("Influence", "Largest move, in s.e.", most.size, LARGE_MOVE, status, verdict)
