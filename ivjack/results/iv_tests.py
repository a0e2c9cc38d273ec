"""The diagnostics and tests of instrumental-variable results."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Unpack

from ivjack._typing import FloatArray, Form
from ivjack.design import Design
from ivjack.exceptions import (
    REMOVED,
    VarianceWarning,
    check_choice,
    check_keywords,
    warn,
)
from ivjack.inference import c_tests, endogeneity, overid, strength
from ivjack.inference.coefficient_test import CoefficientTest, Invertible
from ivjack.inference.effective_f import effective_f_test
from ivjack.inference.jackknife_overid import jackknife_overid
from ivjack.inference.kclass import LIML_RULE, KappaRule
from ivjack.inference.liml_bias import liml_bias_test
from ivjack.inference.off_diagonal import hful_residuals
from ivjack.inference.outcomes import ConfidenceSet, TestResult
from ivjack.inference.sandwich import Errors
from ivjack.results.handover import InvertibleTest, IVHandover
from ivjack.results.stages import Stage
from ivjack.results.testable import InvertingResults, TestOptions

_DIAGNOSTICS_THAT_FOLLOW = (
    *("jackknife", "hansen", "c", "robust"),
    *("effective_f", "kleibergen_paap", "kleibergen_paap_lm"),
)


class IVTests(InvertingResults):
    """The part of `IVResults` that checks its arguments and hands the design to a test."""

    errors: Errors
    k_instruments: int
    first_stage_f: dict[str, float]
    _wresid: FloatArray | None
    _handed: IVHandover

    @property
    def _design(self) -> Design:
        if self._handed.design is None:
            raise ValueError(REMOVED)
        return self._handed.design

    def first_stage(self) -> Stage:
        """Regress each endogenous regressor on the instruments."""
        return Stage(self._design, self.errors, is_first=True, use_t=self.use_t)

    def reduced_form(self) -> Stage:
        """Regress the outcome on the instruments."""
        return Stage(self._design, self.errors, is_first=False, use_t=self.use_t)

    def _design_for(self, method: str, kind: type[CoefficientTest] = CoefficientTest) -> Design:
        """Return the design for a test, and warn if the test ignores the results' dependence."""
        design = self._design
        if not kind.takes_partitions:
            design.check_in_memory(f"The test {method!r}")
        design.check_inexact("this test")
        if self.errors.is_dependent and not (
            kind.follows_dependence or method in _DIAGNOSTICS_THAT_FOLLOW
        ):
            warn(
                f"The method {method!r} assumes independent rows, unlike these results' "
                "covariance. These follow it: auto, ar, robust_lm, robust_clr, "
                f"{', '.join(_DIAGNOSTICS_THAT_FOLLOW[1:])}"
                f"{'' if self.errors.units is None else ', and the jackknife tests'}.",
                VarianceWarning,
            )
        return design

    def test_weak(self, method: str = "jackknife", *, form: Form | None = None) -> TestResult:
        """Test whether the instruments are weak. A small p-value is good news.

        Parameters
        ----------
        method : str
            ``"jackknife"``, ``"effective_f"``, ``"cragg_donald"``, ``"kleibergen_paap"`` or
            ``"kleibergen_paap_lm"``. The second and third have ``critical_values``; those of the
            effective F are LIML's for its results, and 2SLS's for all others.
        form : {"published", "corrected"}, optional
            Of the jackknife test. By default it is corrected with clusters or many controls.
        """
        check_choice("method", method, strength.METHODS)
        _check_option("form", form, method, "jackknife")
        design, errors = self._design_for(method), self.errors
        match method:
            case "jackknife":
                return strength.jackknife_test(design, errors, form)
            case "effective_f":
                rule = self._handed.kappa_rule
                return effective_f_test(design, errors, rule is not None and rule() == LIML_RULE)
            case "cragg_donald":
                return strength.cragg_donald_test(design)
            case "kleibergen_paap":
                return strength.kleibergen_paap_test(design, errors, self.use_t)
        return strength.kleibergen_paap_lm_test(design, errors)

    def test_overid(
        self,
        method: str = "jackknife",
        *,
        form: Form | None = None,
        suspects: str | Sequence[str] | None = None,
    ) -> TestResult:
        """Test whether all instruments agree on the coefficients.

        Parameters
        ----------
        method : str
            ``"jackknife"``, ``"sargan"``, ``"basmann"``, ``"hansen"``,
            ``"anatolyev_gospodinov"``, ``"hahn_hausman"`` or ``"c"``. Each takes the residuals of
            the estimator that it is defined for, whichever results it is called on. Only, as in
            Stata, LIML and Fuller use their own for Sargan's and Basmann's tests, and the
            efficient estimators report their own J.
        form : {"published", "corrected"}, optional
            Of the jackknife test. By default it is corrected with clusters or many controls.
        suspects : str or list of str, optional
            The instruments that ``"c"`` tests, given that the others are valid: terms of the
            formula, or columns as ``first_stage().coefficients()`` names them.
        """
        check_choice("method", method, ("jackknife", *overid.METHODS, "c"))
        _check_option("form", form, method, "jackknife")
        _check_option("suspects", suspects, method, "c")
        design = self._design_for(method)
        if method == "c":
            return c_tests.instruments_test(design, self.errors, _names("suspects", suspects))
        if method == "jackknife":
            residuals = partial(self._residuals_for, method, hful_residuals)
            return jackknife_overid(design, self.errors, form, residuals)
        if not overid.degrees(design):
            return overid.exactly_identified()
        if method == "hansen" and (j_stat := self._found.get("j_stat")) is not None:
            return overid.hansen_from(design, j_stat, self.errors)
        test, usual = overid.METHODS[method]
        return test(design, self._residuals_for(method, usual, design), self.errors)

    def _residuals_for(self, method: str, usual: overid.Residuals, design: Design) -> FloatArray:
        is_own = method in self._handed.own_residuals_in and design is self._design
        return self._wresid if is_own and self._wresid is not None else usual(design)

    def test_endogeneity(
        self, method: str = "robust", *, regressors: str | Sequence[str] | None = None
    ) -> TestResult:
        """Test whether the endogenous regressors are in fact exogenous.

        Parameters
        ----------
        method : {"robust", "wu_hausman", "c"}
        regressors : str or list of str, optional
            Those that ``"c"`` tests, while the others stay endogenous; by default all.
        """
        check_choice("method", method, endogeneity.METHODS)
        _check_option("regressors", regressors, method, "c")
        design = self._design_for(method)
        if method != "c":
            return endogeneity.endogeneity_test(design, self.errors, method, self.use_t)
        names = self.targets if regressors is None else _names("regressors", regressors)
        for name in names:
            check_choice("endogenous regressor", name, self.targets)
        return c_tests.regressors_test(design, self.errors, names)

    def test_liml_bias(self) -> TestResult:
        """Test for the heteroskedasticity that biases LIML and Fuller, but not HLIM and HFUL."""
        return liml_bias_test(self._design_for("test_liml_bias"))

    @property
    def targets(self) -> list[str]:
        """The names of the endogenous regressors."""
        return list(self.first_stage_f)

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods of `test_coef` and `conf_set` for this estimator and so many instruments."""
        design = self._handed.design
        offered = (
            name
            for name, kind in self._handed.test_methods.items()
            if self.k_instruments <= kind.most_instruments
            and (self._handed.kappa_rule or not kind.refits)
            and (design is None or kind.suits(design, self.errors))
        )
        return ("wald", *offered)

    def _check_method(self, method: str) -> None:
        # Those that are not offered say why themselves.
        check_choice("method", method, ("wald", *self._handed.test_methods))

    @cached_property
    def _prepared(self) -> dict[str, CoefficientTest]:
        return {}

    def _prepare(self, method: str, names: list[str], options: TestOptions) -> Invertible:
        joint = self._prepared_test(method, **options)
        return joint if names == self.targets else joint.alone(self.targets.index(names[0]))

    def _prepared_test(self, method: str, **options: Unpack[TestOptions]) -> CoefficientTest:
        """Return the object behind `test_coef` and `conf_set`, which is set up once."""
        kind = self._handed.test_methods[method]
        design = self._design_for(method, kind)
        key = f"{method} {options}"
        if key not in self._prepared:
            given = [
                design,
                self.errors,
                self.use_t,
                *([self._kappa_rule()] if kind.refits else []),
            ]
            check_keywords(options, list(inspect.signature(kind).parameters)[len(given) :])
            set_up: Callable[..., CoefficientTest] = kind
            self._prepared[key] = set_up(*given, **options)
        return self._prepared[key]

    def _kappa_rule(self) -> KappaRule:
        if self._handed.kappa_rule is None:
            raise ValueError(
                f"The bootstraps are for the k-class, such as tsls and liml, not for "
                f"{self._handed.title}. Only it has a closed form in each draw; and a draw is made "
                "from the first stage as fitted to all rows, which holds each row's own error: the "
                'very term that jackknife estimators leave out. Use the method "auto".'
            )
        return self._handed.kappa_rule()

    def _described(self, test: InvertibleTest, region: ConfidenceSet) -> ConfidenceSet:
        assert isinstance(test, Invertible)
        return test.describe(region)


def _check_option(option: str, value: object, method: str, owner: str) -> None:
    if value is not None and method != owner:
        raise ValueError(f'Only the method "{owner}" has {option}=; {method!r} takes none.')


def _names(option: str, given: str | Sequence[str] | None) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f'The method "c" needs {option}=, a name or a list of names.')
    return list(dict.fromkeys(map(str, names)))
