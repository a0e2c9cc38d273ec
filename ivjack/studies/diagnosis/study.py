"""What is known of a fit and its design, each fact found once."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar, cast

from ivjack.design.leave_out import confines_instruments
from ivjack.inference import overid
from ivjack.inference.coefficient_test import FEW_CONTROLS
from ivjack.inference.effective_f import effective_f_test
from ivjack.inference.following import Following
from ivjack.inference.jackknife_score import MANY_INSTRUMENTS
from ivjack.inference.kclass import tsls_residuals
from ivjack.inference.outcomes import TestResult
from ivjack.inference.sandwich import Errors
from ivjack.models.grouped import FEW_CLUSTERS
from ivjack.models.iv import IVModel
from ivjack.models.kclass import KClass, many_instrument_bias
from ivjack.results import advice
from ivjack.results.iv import IVResults
from ivjack.studies.diagnosis.fit import Fit
from ivjack.studies.diagnosis.units import Clusters, Judges

Found = TypeVar("Found")
LEVEL = 0.05
TOLERATED_BIAS = 0.1
SLOW = "it would be slow here"


class Unsuitable(ValueError):
    """Says why something is not run on this design."""


def defined(test: TestResult) -> TestResult:
    if test.reason or math.isnan(test.pvalue):
        raise Unsuitable(test.reason or "its variance estimate is not positive")
    return test


class Study:
    """The user's results, with the facts on which the checks and the advice both rest.

    Attributes
    ----------
    skipped : dict
        What was not run, and why.
    """

    def __init__(self, results: IVResults, model: IVModel) -> None:
        self.results, self.model, self.design = results, model, model.design
        self.errors, self.fit = results.errors, Fit.of(results, model)
        self.judges = Judges.of(self.design)
        self.strength = advice.Strength.of(self.design, self.errors)
        self.skipped: dict[str, str] = {}

    def attempt(self, what: str, run: Callable[[], Found]) -> Found | None:
        """Record a refusal, since one method that does not apply must not cost the page."""
        try:
            return run()
        except (ValueError, ArithmeticError) as error:
            self.skipped[what] = str(error).rstrip(".")
            return None

    @property
    def is_overidentified(self) -> bool:
        return overid.degrees(self.design) > 0

    @property
    def is_judge_design(self) -> bool:
        return self.judges is not None and self.judges.is_plain and self.is_overidentified

    @cached_property
    def instrument_bias(self) -> float:
        return max(float(many_instrument_bias(self.design, self.errors)), 0.0)

    @property
    def has_many_instruments(self) -> bool:
        """Whether they are many for their strength, so that they bias 2SLS."""
        return self.instrument_bias > 1

    @property
    def has_few_instruments(self) -> bool:
        """Whether tests that take their number as fixed apply."""
        return not self.has_many_instruments and self.design.k_instruments < MANY_INSTRUMENTS

    @cached_property
    def has_many_controls(self) -> bool:
        return advice.controls_matter(self.design, self.model.controls_per_strength)

    @property
    def is_crowded(self) -> bool:
        """Whether the plain robust tests suffer from the controls."""
        return self.crowds(self.errors.robust)

    def crowds(self, errors: Errors) -> bool:
        """Tell whether the controls shrink the residuals that this covariance is made from."""
        most = max(FEW_CONTROLS, advice.CROWDING_SHARE * self.design.nobs)
        return self.design.k_controls > most and not errors.clusters and errors.cov_type != "many"

    @cached_property
    def is_quick(self) -> bool:
        return advice.tests_are_quick(self.design, self.errors)

    @cached_property
    def clusters(self) -> list[Clusters]:
        """Each kind that the fit leaves out or allows for, once."""
        groups = self.fit.groups
        others = [each for each in self.fit.clusters if not (groups and each.is_like(groups))]
        return [groups, *others] if groups else others

    @cached_property
    def confining(self) -> list[Clusters]:
        """The kinds that hold whole instruments, as judges or courts do."""
        if self.fit.groups:
            return []
        return [each for each in self.clusters if confines_instruments(self.design, each.labels)]

    @property
    def has_bad_clusters(self) -> bool:
        """Whether they leave the usual clustered errors unreliable."""
        fewest = min(self.errors.cluster_counts, default=FEW_CLUSTERS)
        return bool(self.confining) or fewest < FEW_CLUSTERS

    @cached_property
    def agreement(self) -> TestResult | None:
        """The overidentification test that a summary rests on."""
        return self.attempt("Agreement of the instruments", self._agreement)

    def _agreement(self) -> TestResult:
        if not self.is_overidentified:
            return defined(overid.exactly_identified())
        if not self.is_quick:
            raise Unsuitable(f"{SLOW}; see test_overid()")
        if not Following.of(self.design, self.errors, "corrected").obstacle:
            return defined(self.results.test_overid("jackknife", form="corrected"))
        if self.has_many_instruments and not self.model.assumes_constant_effect:
            raise Unsuitable("no test for many instruments can follow this covariance")
        return defined(overid.hansen(self.design, tsls_residuals(self.design), self.errors))

    @property
    def disagreement(self) -> float | None:
        """The p-value, if the instruments disagree."""
        test = self.agreement
        return test.pvalue if test is not None and test.pvalue < LEVEL else None

    @property
    def effects_may_differ(self) -> bool:
        """Whether to allow for it. Between judges they often do, by too little for a test."""
        return self.is_judge_design or self.disagreement is not None

    @cached_property
    def effective_f(self) -> advice.Strength | None:
        """Montiel Olea and Pflueger's statistic, and what keeps the bias of 2SLS below 10%."""
        return self.attempt("Effective F", self._effective_f)

    def _effective_f(self) -> advice.Strength:
        if self.design.k_endogenous > 1:
            raise Unsuitable("it is defined for one endogenous regressor")
        if not self.has_few_instruments or self.is_crowded:
            raise Unsuitable("it needs few instruments and controls")
        test = defined(effective_f_test(self.design, self.errors))
        thresholds = cast(Mapping[float, float], test.critical_values)
        return advice.Strength(test.statistic, thresholds[TOLERATED_BIAS])

    def biases(self, model: IVModel, errors: Errors) -> list[str]:
        """Return what a summary holds against an estimator here."""
        reasons = model.biases(errors)
        if model.assumes_constant_effect and self.disagreement is not None:
            unequal = advice.unequal_effects_bias(model.title, errors, self.disagreement)
            return [*reasons, unequal]
        return reasons

    @cached_property
    def faults(self) -> list[str]:
        """The reasons not to report the user's own estimate."""
        faults = self.biases(self.model, self.errors)
        if isinstance(self.model, KClass) and self.model.kappa <= 0:
            faults = [*faults, "With this kappa the estimate is as biased as OLS, or more"]
        if not self.results.converged:
            faults = [*faults, "The search for the estimate did not converge"]
        return faults
