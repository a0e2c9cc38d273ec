"""Which estimator to report, and which others are valid beside it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ivjack._typing import FloatArray
from ivjack.inference.sandwich import Errors
from ivjack.models.feful import FEFUL, HollowModel
from ivjack.models.hlim import HFUL
from ivjack.models.iv import IVModel
from ivjack.models.kclass import TSLS, Fuller, KClass
from ivjack.models.ujive import UJIVE
from ivjack.results.iv import IVResults
from ivjack.studies.diagnosis.fit import CONFINED, Fit
from ivjack.studies.diagnosis.study import SLOW, Study, Unsuitable


@dataclass(frozen=True, eq=False)
class Fitted:
    fit: Fit
    model: IVModel
    results: IVResults

    @property
    def title(self) -> str:
        groups = self.fit.groups
        return self.model.title + (
            "" if groups is None else f" (groups={groups.column or groups.variable})"
        )

    @property
    def slopes(self) -> FloatArray:
        return np.asarray(self.results.params)[self._places]

    @property
    def slope_errors(self) -> FloatArray:
        return np.asarray(self.results.bse)[self._places]

    @property
    def _places(self) -> list[int]:
        return [self.model.exog_names.index(name) for name in self.results.targets]


class Estimators:
    """The user's fit, the one to report, and the other valid ones.

    Attributes
    ----------
    best : Fitted or None
        None if no estimator is valid.
    drawback : str or None
        Why UJIVE suits the design better than an estimator that has no known bias in it.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.own = study, Fitted(study.fit, study.model, study.results)
        self._valid: dict[type[IVModel], Fitted | None] = {}
        self.drawback = _drawback(study)
        self.best = self._best()
        kinds: list[type[IVModel]] = [UJIVE, TSLS]
        if study.has_many_instruments:
            kinds += [] if study.errors.is_dependent else [HFUL]
            kinds += [FEFUL] if study.errors.is_dependent or study.has_many_controls else []
        elif study.is_overidentified:
            kinds.append(Fuller)
        self.all = [*dict.fromkeys([self.own, self.best or self.own])]
        done = {each.fit.kind for each in self.all}
        self.all += filter(None, (self._fitted(kind) for kind in kinds if kind not in done))

    def _best(self) -> Fitted | None:
        study = self.study
        is_misclustered = study.is_judge_design and bool(study.confining)
        if (study.faults or self.drawback or is_misclustered) and (
            better := self._fitted(UJIVE, is_needed=True)
        ):
            return better
        # Rows that the user's estimator dropped would be back in the printed call.
        has_dropped = bool({"leverage 1", CONFINED} & study.results.dropped.keys())
        if study.faults or _lacks_theory(study.model):
            return None if has_dropped or study.fit.kind is TSLS else self._fitted(TSLS)
        if self.drawback and study.effects_may_differ and not has_dropped:
            plain = self._fitted(TSLS)
            has_same_errors = plain and plain.results.cov_type == study.errors.cov_type
            if plain and not (study.fit.kind is TSLS and has_same_errors):
                return plain
        if study.errors.is_homoskedastic:
            fit = replace(study.fit, cov_type=None, cov_kwds={})
            return Fitted(fit, study.model, fit.results(study.model, study.design))
        return self.own

    def _fitted(self, kind: type[IVModel], is_needed: bool = False) -> Fitted | None:
        """Fit an estimator on the user's factorisation, unless it is invalid here."""
        if kind not in self._valid:
            fitting = partial(self._attempt, kind, is_needed)
            self._valid[kind] = self.study.attempt(kind.title, fitting)
        return self._valid[kind]

    def _attempt(self, kind: type[IVModel], is_needed: bool) -> Fitted:
        study, design = self.study, self.study.design
        if kind in (TSLS, Fuller):
            fit = self._following(kind)
        else:
            is_slow = not study.is_quick and (kind is FEFUL or bool(study.errors.clusters))
            if is_slow and not is_needed:
                raise Unsuitable(SLOW)
            fit = self._leaving_out(kind)
        model = fit.model(design)
        errors = fit.errors(model, design)
        if biases := study.biases(model, errors):
            raise Unsuitable(". ".join(biases))
        return Fitted(fit, model, fit.results(model, design))

    def _following(self, kind: type[IVModel]) -> Fit:
        """Return a member of the k-class, with robust errors that follow the user's."""
        study, own = self.study, self.study.fit
        if study.is_judge_design and study.confining:
            raise Unsuitable("its errors would follow clusters that hold whole judges")
        if own.cov_type == "HAC":
            return Fit(kind, own.use_t, cov_type="HAC", cov_kwds=own.cov_kwds)
        clusters = own.clusters or tuple(study.clusters)
        cov_type = "cluster" if clusters else "HC1" if own.cov_type == "HC1" else None
        if kind is TSLS and study.effects_may_differ:
            cov_type = "hte"
        return Fit(kind, own.use_t, {}, None, cov_type, clusters, own.cov_kwds if clusters else {})

    def _leaving_out(self, kind: type[IVModel]) -> Fit:
        """Return a jackknife estimator that leaves out what the user's errors allow for."""
        study, own = self.study, self.study.fit
        options = own.options if kind is own.kind else {}
        if study.errors.maxlags:
            raise Unsuitable("it can leave out clusters, but not lags")
        if own.groups and len(study.clusters) > 1:
            if kind is not UJIVE:
                raise Unsuitable("its errors can follow only the clusters that it leaves out")
            return replace(own, kind=kind, options=options)
        if study.confining and not study.is_judge_design:
            raise Unsuitable("it cannot leave out clusters that hold whole instruments")
        clusters = [each for each in study.clusters if each not in study.confining]
        if len(clusters) == 2:
            if not (clusters[0].is_within(clusters[1]) or clusters[1].is_within(clusters[0])):
                raise Unsuitable("it can leave out one kind of cluster, but not two")
            clusters = [min(clusters, key=lambda each: each.count)]
        if clusters:
            return Fit(kind, own.use_t, options, clusters[0])
        return Fit(kind, own.use_t, options, cov_type="many" if study.crowds(Errors()) else None)


def _lacks_theory(model: IVModel) -> str | None:
    if not type(model).__module__.startswith("ivjack."):
        return f"ivjack has no rules that say when {model.title} is valid"
    if isinstance(model, KClass) and model.kappa != 1:
        return "No theory here supports a fixed kappa other than 1"
    return None


def _drawback(study: Study) -> str | None:
    model, cov_type = study.model, study.errors.cov_type
    needs_correction = type(model) is UJIVE or study.effects_may_differ
    if needs_correction and study.crowds(study.errors) and cov_type == "hte":
        return f"The 'hte' errors of {model.title} do not correct for so many controls"
    if type(model) is UJIVE and cov_type != "HC0":
        return None
    if reason := _lacks_theory(model):
        return reason
    if study.has_many_instruments:
        if cov_type not in ("many", "hte"):
            return (
                f"The {cov_type!r} errors of {model.title} do not allow for many instruments "
                "together with heteroskedasticity"
            )
        if study.has_many_controls and not isinstance(model, HollowModel):
            return f"{model.title} does not correct for the many controls"
    if study.effects_may_differ:
        between = "judges" if study.is_judge_design else "instruments"
        if model.assumes_constant_effect:
            return (
                f"Effects that differ between {between} bias {model.title}, even if no test sees it"
            )
        if cov_type != "hte":
            return (
                f"The {cov_type!r} errors of {model.title} assume equal effects for all {between}"
            )
    return None
