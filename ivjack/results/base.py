"""What the results of every model offer: Wald tests, a summary and saving."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ivjack._typing import FloatArray
from ivjack.exceptions import (
    Unavailable,
    VarianceWarning,
    check_level,
    counted,
    listing,
    unknown_name,
    warn,
)
from ivjack.inference.sandwich import ROUNDING_SHARE, without_rounding
from ivjack.projection.small import inverse_form
from ivjack.results.summary import Report, Summarised, Summary, Table, coefficient_table

FORMAT_VERSION = 3
"""Of saved results. A change to what is pickled raises it, and migrates in ``__setstate__``.

Format 1 lacks `Errors.left_out` and UJIVE's ``groups``, which their classes' defaults supply.
Format 2 lacks `Predictor.undetermined` likewise, and has a ``scale`` of 1.
"""


class BaseResults(Summarised, LikelihoodModelResults):
    """Estimates and their covariance, with statsmodels' interface.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Arrays, if the model was built from arrays without labels.
    nobs, df_resid : int
    cov_type : str
    converged : bool
        False if an iteration stopped early.
    """

    model: Any
    report: Report
    converged = True
    _holds_rows: ClassVar[tuple[str, ...]] = ()
    """The attributes that grow with the number of rows."""
    _transient: ClassVar[tuple[str, ...]] = ()
    """The cached attributes that are not saved."""

    def __init__(
        self,
        model: Any,
        params: FloatArray,
        cov: FloatArray,
        *,
        nobs: int,
        df_resid: int,
        cov_type: str,
        use_t: bool,
        found: Mapping[str, Any] | None = None,
        n_clusters: int | None = None,
    ) -> None:
        cov = without_rounding(cov, ROUNDING_SHARE * np.square(params))
        super().__init__(model, params, _without_bad_variances(cov, model.exog_names))
        self.cov_params_default: FloatArray = self.normalized_cov_params
        self.nobs, self.df_resid, self.cov_type, self.use_t = nobs, df_resid, cov_type, use_t
        self.n_clusters = n_clusters
        self.df_resid_inference = df_resid if n_clusters is None else n_clusters - 1
        self.__dict__.update(found or {})

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, or of linear combinations of them."""
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        cov = self.cov_params_default * (1.0 if scale is None else scale)
        if r_matrix is None:
            return super().cov_params(None, column, None, cov, other)
        # A missing variance must spoil only the combinations that involve it.
        missing = np.isnan(cov.diagonal())
        product = super().cov_params(r_matrix, column, None, np.nan_to_num(cov), other)
        sides = (r_matrix, r_matrix if other is None else other)
        spoilt = np.logical_or.outer(
            *(np.asarray(side)[..., missing].any(axis=-1) for side in sides)
        )
        if other is None and np.ndim(product) == 2:
            sizes = np.abs(r_matrix) @ np.sqrt(np.nan_to_num(cov.diagonal()))
            lost = (product.diagonal() < 1e-15 * sizes**2) & ~spoilt.diagonal()
            if lost.any():
                warn("The variance of a combination is only rounding error: NaN.", VarianceWarning)
            spoilt = spoilt | lost | lost[:, None]
        return np.where(spoilt, np.nan, product)

    def _set_scale(self, scale: float) -> None:
        """Keep statsmodels' identity: the covariance is ``normalized_cov_params * scale``."""
        self.scale = scale
        self.normalized_cov_params = self.cov_params_default / (scale or np.nan)

    @property
    def llf(self) -> float:
        """Refused: no estimator here assumes a distribution."""
        raise Unavailable(f"{self.model.title} has no log-likelihood.")

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Refuse: only IV results predict."""
        return self.model.predict(self.params, exog)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return the Wald confidence intervals, one row for each coefficient."""
        check_level(alpha)
        return super().conf_int(alpha)

    def _restrictions(self, hypothesis: Any) -> tuple[FloatArray, FloatArray]:
        names = self.model.exog_names
        if len(set(names)) < len(names):
            names = [f"{name}#{place}" for place, name in enumerate(names)]
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except patsy.PatsyError as error:
            if error.origin is not None and "unrecognized token" in error.message:
                word = error.origin.code[error.origin.start :].split()[0]
                raise ValueError(
                    unknown_name("coefficient", word, names) + f" In {hypothesis!r}."
                ) from None
            raise ValueError(
                f"Cannot read the hypothesis {hypothesis!r}: {error.message}."
            ) from None
        return constraint.coefs, constraint.constants[:, 0]

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one at a time, such as ``"x = 0.1"``."""
        with np.errstate(invalid="ignore"):
            return super().t_test(self._restrictions(r_matrix), cov_p=cov_p, use_t=use_t)

    def _wald_statistic(self, matrix: FloatArray, values: FloatArray, cov: Any = None) -> float:
        if cov is None and self.n_clusters is not None and len(matrix) >= self.n_clusters:
            reason = (
                f"{counted(self.n_clusters, 'cluster')} are too few for {len(matrix)} restrictions"
            )
        else:
            gaps = matrix @ self.params - values
            if not np.isnan(statistic := inverse_form(gaps, self.cov_params(matrix, cov_p=cov))):
                return statistic
            reason = "the covariance of the restrictions is not positive definite"
        warn(f"The Wald test is NaN: {reason}.", VarianceWarning)
        return np.nan

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly, such as ``"x1 = 0, x2 = 1"``.

        The statistic is NaN, with a warning, if the restrictions' covariance is singular.
        """
        matrix, values = self._restrictions(r_matrix)
        gaps, count = matrix @ self.params - values, df_constraints or len(matrix)
        if invcov is None:
            statistic = self._wald_statistic(matrix, values, cov_p)
        else:
            statistic = float(gaps @ invcov @ gaps)
        shaped = statistic if scalar else np.array([[statistic]])
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=shaped / count, df_denom=self.df_resid_inference, df_num=count)
        return ContrastResults(
            chi2=shaped, df_denom=count, statistic=shaped, distribution="chi2", distargs=(count,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are all zero."""
        terms = self.model.data.terms
        identity = np.eye(len(terms))
        hypotheses = {
            term: identity[[each == term for each in terms]] for term in dict.fromkeys(terms)
        }
        named = [pair for pair in hypotheses.items() if len(pair[1]) > 1 or not skip_single]
        for part in combine_terms or ():
            if not any(part in term for term in terms):
                raise ValueError(unknown_name("term", part, hypotheses))
            named.append((part, identity[[part in term for term in terms]]))
        named += extra_constraints or ()
        rows = []
        for _, hypothesis in named:
            test = self.wald_test(hypothesis)
            count = len(self._restrictions(hypothesis)[0])
            rows.append((float(test.statistic), float(test.pvalue), count, self.df_resid_inference))
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(rows, [name for name, _ in named], columns)
        if self.use_t:
            return WaldTestResults(None, "F", None, table=table)
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each level of a categorical term with each other, as in statsmodels.

        Parameters
        ----------
        term_name : str
            A term with one categorical factor, such as ``"C(region)"``.
        method : str or list of str
            How to correct the p-values; see statsmodels' ``multipletests``.
        alpha : float
        factor_labels : list of str, optional
            Other names for the levels.
        """
        check_level(alpha)
        levels, effects = self._levels_of(term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels needs {counted(len(levels), 'name')}.")
        levels = levels if factor_labels is None else list(factor_labels)
        first, second = np.triu_indices(len(levels), 1)
        names = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
        contrasts = effects[second] - effects[first]
        frame = t_test_multi(self, contrasts, method, alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=effects[:, effects.any(axis=0)],
        )

    def _levels_of(self, term: str) -> tuple[list[Any], FloatArray]:
        """Return a categorical term's levels, and their effects in terms of ``params``."""
        raise ValueError(f"{self.model.title} reports no categorical term, such as {term}.")

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the estimate. The summary has ``as_text``, ``as_html`` and ``as_latex``.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome, the coefficients and the table.
        alpha : float
            One less the level of the confidence intervals.
        """
        names = self.model.exog_names if xname is None else list(xname)
        if len(names) != len(self.params):
            raise ValueError(f"xname needs {counted(len(self.params), 'name')}, not {len(names)}.")
        facts = {
            "Dep. variable": yname or self.model.endog_names,
            "Estimator": self.model.description,
            "Covariance": self.cov_type,
            **self.report.facts,
        }
        heading = Table.of_facts(facts, title or f"{self.model.title} results")
        return Summary(
            [heading, coefficient_table(self, names, alpha)],
            self.report.notes,
            self.report.cautions,
        )

    def _settle(self) -> None:
        """Compute whatever must outlive the data."""

    def remove_data(self) -> None:
        """Drop everything that grows with the number of rows.

        The summary, Wald tests and predictions for new data still work.
        """
        self._settle()
        self.model = self.model.without_data()
        self.__dict__.update(dict.fromkeys(self._holds_rows))
        for name in self._transient:
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        state = {k: v for k, v in vars(self).items() if k not in (*self._transient, "_cache")}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(
                f"These results were saved in format {version}, and this ivjack reads up to "
                f"{FORMAT_VERSION}. Upgrade ivjack."
            )
        self.__dict__.update(state)
        if version < 3:
            self.cov_params_default = self.normalized_cov_params
            self._set_scale(state["ssr"] / self.df_resid if "ssr" in state else 1.0)


class BaseResultsWrapper(wrapper.ResultsWrapper):
    """Attaches pandas labels to results."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {"cov_params": "cov", "conf_int": "columns"}

    def fit(self, **options: Any) -> Any:
        """Return the same model's results under other options; with none, these results.

        Options that are not named stay as they were, but a new ``cov_type`` clears ``cov_kwds``.
        """
        if not options:
            return self
        previous = {"cov_type": self.cov_type, "use_t": self.use_t}
        if options.get("cov_type", self.cov_type) == self.cov_type and getattr(
            self, "cov_kwds", None
        ):
            previous["cov_kwds"] = self.cov_kwds
        return self.model.fit(**{**previous, **options})

    def __repr__(self) -> str:
        return repr(self._results)


wrapper.populate_wrapper(BaseResultsWrapper, BaseResults)


def _without_bad_variances(cov: FloatArray, names: Sequence[str]) -> FloatArray:
    bad = ~(cov.diagonal() > 0)
    if not bad.any():
        return cov
    warn(
        f"The variance estimate is not positive for {listing(np.array(names)[bad])}, or is only "
        "rounding error, so the standard error is NaN. Very weak instruments, an exact fit, few "
        "clusters, or instruments or controls that fit each cluster by itself cause this.",
        VarianceWarning,
    )
    return np.where(bad | bad[:, None], np.nan, cov)
