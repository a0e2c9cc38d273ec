"""``"auto"``: the test of the coefficients that suits the design, however weak the instruments."""

from copy import copy
from dataclasses import replace
from functools import cached_property

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.exceptions import (
    IVJackWarning,
    ManyControlsWarning,
    UnequalEffectsWarning,
    VarianceWarning,
    counted,
    warn,
)
from ivjack.inference import overid
from ivjack.inference.alone import Projected
from ivjack.inference.anderson_rubin import AndersonRubin, unequal_effects
from ivjack.inference.coefficient_test import CoefficientTest, Intervals, Invertible
from ivjack.inference.following import NEGLIGIBLE_SHIFT
from ivjack.inference.jackknife_ar import JackknifeAndersonRubin
from ivjack.inference.jackknife_overid import disagreement
from ivjack.inference.jackknife_score import MANY_INSTRUMENTS, JackknifeScore
from ivjack.inference.outcomes import ConfidenceSet, TestResult
from ivjack.inference.robust_score import RobustLikelihoodRatio
from ivjack.inference.sandwich import Errors


class Automatic(CoefficientTest):
    """``jackknife_score`` from 20 instruments on. Below that ``robust_clr`` where it applies, or
    else ``ar``; but ``jackknife_ar`` if the controls are many or the clusters too few for ``ar``.
    The jackknife tests cannot follow lags or two kinds of cluster, and the score stands in for
    ``jackknife_ar`` where leverages are sampled.

    Attributes
    ----------
    chosen : Invertible
    method : str
        Its name in `test_coef`.
    """

    name = "automatic test"
    follows_dependence = takes_partitions = True

    def __init__(self, design: Design, errors: Errors, use_t: bool) -> None:
        super().__init__(design, errors, use_t)
        score = JackknifeScore(design, errors, use_t)
        self._score: Invertible = score
        count, self._obstacle = score.design.k_instruments, score.obstacle()
        self._reason = counted(count, "instrument")
        if count < MANY_INSTRUMENTS:
            design.check_in_memory(f'With fewer than {MANY_INSTRUMENTS} instruments, "auto"')
        has_many_controls = score.following.shift > NEGLIGIBLE_SHIFT
        self._plain = AndersonRubin(design, errors, use_t)
        self.chosen: Invertible
        if errors.is_dependent and errors.units is None:
            self.method, self.chosen = self._among_few
            self._reason, self._obstacle = "lags or two kinds of cluster", None
            if has_many_controls:
                self._obstacle = f"no test allows for many controls beside {self._reason}"
        elif count >= MANY_INSTRUMENTS or self._obstacle:
            self.method, self.chosen = "jackknife_score", score
        elif not has_many_controls and self._among_few[1].can_reject():
            self.method, self.chosen = self._among_few
        elif design.excluded.is_sampled:
            self.method, self.chosen = "jackknife_score", score
            self._reason += ", and effects too densely linked for jackknife_ar"
        else:
            self.method, self.chosen = "jackknife_ar", JackknifeAndersonRubin(design, errors, use_t)
            self._reason += " and many controls" if has_many_controls else ", too many for ar here"

    @classmethod
    def suits(cls, design: Design, errors: Errors) -> bool:
        has_score = not design.is_partitioned or design.k_instruments >= MANY_INSTRUMENTS
        return has_score and super().suits(design, errors)

    @cached_property
    def _among_few(self) -> tuple[str, AndersonRubin | RobustLikelihoodRatio]:
        """With spare instruments the CLR test has more power, and its set is never empty."""
        if self.design.k_endogenous == 1 and 1 < self.design.k_instruments < MANY_INSTRUMENTS:
            conditional = RobustLikelihoodRatio(self.design, self.errors, self.use_t)
            if conditional.plain.can_form and not conditional.obstacle():
                return "robust_clr", conditional
        return "ar", self._plain

    def alone(self, place: int) -> Invertible:
        assert isinstance(self.chosen, CoefficientTest) and isinstance(self._score, CoefficientTest)
        twin = copy(self)
        twin.chosen, twin.tested = self.chosen.alone(place), [self.tested[place]]
        if self._has_rival:
            twin._score = self._score.alone(place)
        return twin

    @property
    def assumes_constant_effect(self) -> bool:
        return self.method != "jackknife_score" and overid.degrees(self.chosen.design) > 0

    @property
    def remark(self) -> str:
        effects = (
            "assumes a constant effect"
            if self.assumes_constant_effect
            else "allows unequal effects"
        )
        remark = f'"auto" chose {self.method}, for {self._reason}; it {effects}'
        return f"{remark}. {self.chosen.remark}" if isinstance(self.chosen, Projected) else remark

    def obstacle(self) -> str | None:
        return self._obstacle or self.chosen.obstacle()

    @cached_property
    def _disagreement(self) -> float | None:
        """The p-value, if the instruments disagree by the chosen test's own measure. Another
        measure would miss some of the disagreements that make this test reject."""
        if not self.assumes_constant_effect:
            return None
        if isinstance(self.chosen, RobustLikelihoodRatio):
            return self.chosen.plain.disagreement
        if self.method == "ar":
            return self._plain.disagreement
        return disagreement(self.design, self.errors)

    def cautions(self) -> list[IVJackWarning]:
        if reason := self.obstacle():
            return [
                VarianceWarning(f"No test that is robust to weak instruments applies: {reason}.")
            ]
        # The choice has already judged the controls, by a better measure than their number.
        judged = (UnequalEffectsWarning, ManyControlsWarning)
        others = [each for each in self.chosen.cautions() if not isinstance(each, judged)]
        return others + unequal_effects(f"The method {self.method!r}", self._disagreement)

    def evaluate(self, values: FloatArray, null: str) -> TestResult:
        test = self.chosen.evaluate(values, null)
        # Effects can differ by enough to cause a rejection, and too little to be detected.
        is_open = test.pvalue < 0.05 and self._has_rival and self._disagreement is None
        if is_open and (pvalue := self._score.evaluate(values, null).pvalue) >= 0.05:
            warn(
                "This rejection rests on a constant effect: a test that allows for unequal effects "
                f"gives p = {pvalue:.3f}.",
                UnequalEffectsWarning,
            )
        return replace(test, method=self.method, remark=self.remark)

    @property
    def _has_rival(self) -> bool:
        """Whether the score test can say what a constant effect adds."""
        return self.assumes_constant_effect and not self._score.obstacle()

    def describe(self, region: ConfidenceSet) -> ConfidenceSet:
        remark = self.remark
        if self._has_rival:
            rival = replace(region, intervals=self._score.accepted(region.alpha))
            if not region.covers(rival):
                remark += f". Allowing for unequal effects gives {rival}"
        return replace(region, method=self.method, remark=remark)

    def accepted(self, alpha: float) -> Intervals:
        return self.chosen.accepted(alpha)
