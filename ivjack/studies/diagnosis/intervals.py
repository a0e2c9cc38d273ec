"""Which interval to report."""

import math
from dataclasses import replace
from functools import partial

from ivjack.exceptions import LeverageWarning, UnequalEffectsWarning
from ivjack.inference.automatic import Automatic
from ivjack.inference.outcomes import ConfidenceSet
from ivjack.models.grouped import FEW_CLUSTERS
from ivjack.models.kclass import TSLS
from ivjack.results.advice import Strength
from ivjack.studies.diagnosis.estimators import Estimators
from ivjack.studies.diagnosis.study import Study, Unsuitable

Sets = dict[str, ConfidenceSet]
"""One for each endogenous regressor."""


class Intervals:
    """The ``"auto"`` sets of the fit to report, and the choice between them and Wald's.

    Attributes
    ----------
    methods : tuple of str
        The methods whose sets, together, are the ones to report. None may be valid.
    chosen, automatic : dict of ConfidenceSet
    tf : ConfidenceSet or None
        For 2SLS with one instrument.
    reason : str
    cautions : list of str
        What the test behind ``"auto"`` warns of.
    """

    def __init__(self, study: Study, estimators: Estimators) -> None:
        self.study, self.fitted = study, estimators.best or estimators.own
        self.results = self.fitted.results
        self.cautions: list[str] = []
        self.assumes_constant_effect = self.finds_disagreement = self.has_joint_test = False
        self.automatic = study.attempt('The "auto" set', self._automatic) or {}
        self.doubt = self._doubt() if estimators.best else "no estimator is valid"
        is_plain = type(self.fitted.model) is TSLS and study.design.k_instruments == 1
        self.tf = study.attempt("The tF interval", self._tf) if is_plain else None
        self._found = {"auto": self.automatic}
        self.methods, self.reason = self._choose()
        self.chosen: Sets = {}
        for method in self.methods:
            sets = self._found.get(method) or self._sets(method)
            self.chosen = {k: _joined(self.chosen.get(k), each) for k, each in sets.items()}

    def _automatic(self) -> Sets:
        test = self.results._prepared_test("auto")
        assert isinstance(test, Automatic)
        if obstacle := test.obstacle():
            raise Unsuitable(obstacle)
        self.has_joint_test, cautions = True, test.cautions()
        self.assumes_constant_effect = test.assumes_constant_effect
        self.cautions = [str(each) for each in cautions if not isinstance(each, LeverageWarning)]
        self.finds_disagreement = any(isinstance(each, UnequalEffectsWarning) for each in cautions)
        return self._sets("auto")

    def _tf(self) -> ConfidenceSet:
        if self.study.crowds(self.results.errors) or self.study.has_bad_clusters:
            raise Unsuitable("it needs a standard error that can be trusted")
        return self.results.conf_set("tf")

    def _sets(self, method: str) -> Sets:
        return {name: self.results.conf_set(method, param=name) for name in self.results.targets}

    def _doubt(self) -> str | None:
        """Return why the usual interval, the estimate ± 2 standard errors, is not to be trusted."""
        study, results, model = self.study, self.results, self.fitted.model
        if study.strength.is_weak:
            return "the instruments are weak"
        if results is not study.results and Strength.of(model.design, results.errors).is_weak:
            return f"the instruments are weak for {self.fitted.title}"
        if min(results.errors.cluster_counts, default=FEW_CLUSTERS) < FEW_CLUSTERS:
            return "the clusters are too few"
        if self.keeps_confining:
            return "each instrument varies in one cluster only"
        if not all(each.is_bounded for each in self._sets("wald").values()):
            return "the standard error is undefined"
        if study.crowds(results.errors):
            return "the controls are so many that they make the standard error too small"
        if not model.drops_unit_leverage and study.effective_f and study.effective_f.is_weak:
            return "the instruments may be weak enough to bias the estimate"
        return None

    @property
    def keeps_confining(self) -> bool:
        """Whether the fit's errors still follow clusters that hold whole instruments."""
        return any(each in self.study.confining for each in self.fitted.fit.clusters)

    def _has_score(self) -> bool:
        sets = self.study.attempt("The jackknife score set", partial(self._sets, "jackknife_score"))
        self._found["jackknife_score"] = sets or {}
        return sets is not None

    def _choose(self) -> tuple[tuple[str, ...], str]:
        study, fit = self.study, self.fitted.fit
        if self.doubt is None:
            # The tests follow only the clusters that are left out, and projection is conservative.
            follows = not fit.groups or all(each.is_within(fit.groups) for each in fit.clusters)
            is_sharp = follows and len(self.automatic) == 1 and not self.assumes_constant_effect
            if is_sharp:
                return ("auto",), "It allows for weak instruments, which can look strong by chance"
            return ("wald",), "The instruments are strong enough for this usual interval"
        because = f"Do not use the usual interval, because {self.doubt}"
        if not self.automatic and self.has_joint_test:
            return (), f'{because}. Test the coefficients jointly, with test_coef(values, "auto")'
        if not self.automatic:
            return (), f"{because}, and no robust one applies"
        may_differ = study.effects_may_differ or self.finds_disagreement
        if self.assumes_constant_effect and may_differ and self._has_score():
            return ("auto", "jackknife_score"), (
                f'{because}. This set joins two, since "auto" needs a constant effect here, and '
                '"jackknife_score" needs more or stronger instruments'
            )
        return ("auto",), because


def _joined(first: ConfidenceSet | None, second: ConfidenceSet) -> ConfidenceSet:
    """Return the values that either set holds."""
    if first is None:
        return second
    pieces: list[tuple[float, float]] = []
    end = -math.inf
    for low, high in sorted([*first.intervals, *second.intervals]):
        start = pieces.pop()[0] if pieces and low <= end else low
        end = max(end, high)
        pieces.append((start, end))
    return replace(first, intervals=pieces, method=f"{first.method} or {second.method}", remark="")
