"""The first stage and the reduced form."""

from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse, special

from ivjack.design import Controls, Design
from ivjack.design.variables import ControlColumns
from ivjack.exceptions import VarianceWarning, check_choice, listing, warn
from ivjack.inference import strength
from ivjack.inference.efficient import fits_each_cluster, singular_reason
from ivjack.inference.sandwich import ROUNDING_SHARE, Errors
from ivjack.projection import Columns, codes
from ivjack.projection.kernels import one_hot
from ivjack.results.summary import Summarised, Summary, frame_table

MOST_DENSE_ENTRIES = 10**7
_LABELS = {
    "partial_rsquared": "Partial R-squared",
    "f": "F",
    "f_pvalue": "  p-value",
    "robust_f": "Robust F",
    "robust_f_pvalue": "  p-value",
    "effective_f": "Effective F",
    "conditional_f": "Conditional F",
    "conditional_f_pvalue": "  p-value",
}


class Stage(Summarised):
    """Regressions of the endogenous regressors, or of the outcome, on all instruments.

    Attributes
    ----------
    diagnostics : DataFrame
        One row per variable, with the columns below. Each is also an attribute.
    partial_rsquared, f, f_pvalue : Series
        The classical statistics of the excluded instruments.
    robust_f, robust_f_pvalue : Series
        The Wald statistic divided by the number of instruments. It follows the results'
        clusters or lags, and is HC0 otherwise.
    effective_f : Series
        Montiel Olea and Pflueger's, under the same covariance.
    conditional_f, conditional_f_pvalue : Series
        Sanderson and Windmeijer's, which assumes homoskedasticity. First stage only.
    """

    partial_rsquared: pd.Series
    f: pd.Series
    f_pvalue: pd.Series
    robust_f: pd.Series
    robust_f_pvalue: pd.Series
    effective_f: pd.Series
    conditional_f: pd.Series
    conditional_f_pvalue: pd.Series

    def __init__(self, design: Design, errors: Errors, is_first: bool) -> None:
        self._design, self._errors = design, errors.robust
        self._title = "First stage" if is_first else "Reduced form"
        names = design.names
        self._columns = {names.outcome: 0}
        if is_first:
            self._columns = {name: place + 1 for place, name in enumerate(names.endogenous)}
        rows = [self._statistics(column) for column in self._columns.values()]
        self.diagnostics = pd.DataFrame(rows, list(self._columns))
        if is_first:
            conditional, df = strength.conditional_f(design), strength.rank_degrees(design)
            self.diagnostics["conditional_f"] = conditional
            self.diagnostics["conditional_f_pvalue"] = special.fdtrc(
                df, design.df_first_stage, conditional
            )
        vars(self).update(self.diagnostics.items())
        if self.diagnostics["robust_f"].isna().any():
            both = ", and so is the effective F" * int(self.diagnostics["effective_f"].hasnans)
            warn(f"The robust F is NaN{both}: {singular_reason(design, errors)}.", VarianceWarning)

    def _statistics(self, column: int) -> dict[str, float]:
        design, errors = self._design, self._errors
        count, df = design.k_instruments, design.df_first_stage
        explained = design.explained_gram[column, column]
        cov = strength.coefficient_cov(design, errors, np.eye(design.k_endogenous + 1)[column])
        robust = strength.robust_f(design, errors, column, cov)
        with np.errstate(divide="ignore", invalid="ignore"):
            classical = (explained / count) / (design.unexplained_gram[column, column] / df)
            return {
                "partial_rsquared": explained / design.net_gram[column, column],
                "f": classical,
                "f_pvalue": special.fdtrc(count, df, classical),
                "robust_f": robust,
                "robust_f_pvalue": special.chdtrc(count, count * robust),
                "effective_f": explained / cov.trace() if cov.trace() > 0 else np.nan,
            }

    def coefficients(self, name: str | None = None) -> pd.DataFrame:
        """Return one regression's coefficients, with robust standard errors.

        Instruments that the controls or earlier instruments explain are left out, and so are
        absorbed effects.

        Parameters
        ----------
        name : str, optional
            The variable that is explained, if there are several.
        """
        if name is None and len(self._columns) > 1:
            raise ValueError(f"Name one of the endogenous regressors: {listing(self._columns)}.")
        name = next(iter(self._columns)) if name is None else name
        check_choice("variable", name, self._columns)
        design, column = self._design, self._columns[name]
        regression, labels = self._all_instruments()
        scores = regression.basis.scale_rows(design.unexplained[:, column])
        bread = regression.to_reported @ regression.inverse_gram
        variances = (bread @ self._errors.meat(scores, design.df_first_stage) * bread).sum(axis=1)
        usual = (bread * regression.to_reported).sum(axis=1)
        usual *= design.first_stage_variance(np.eye(design.k_endogenous + 1)[column])
        is_known = variances > ROUNDING_SHARE * usual
        is_known &= not fits_each_cluster(design, self._errors)
        params = regression.coefficients(design.joint[:, column])
        table = pd.DataFrame(
            {"coef": params, "std err": np.sqrt(np.where(is_known, variances, np.nan))}, labels
        )
        table["z"] = table["coef"] / table["std err"]
        table["P>|z|"] = 2 * special.ndtr(-table["z"].abs())
        table = table[table.index.notna()]
        if unknown := listing(table.index[table["std err"].isna()]):
            reason = singular_reason(design, self._errors)
            warn(f"The standard error of {unknown} is NaN: {reason}.", VarianceWarning)
        return table

    def _all_instruments(self) -> tuple[Controls, list[str | None]]:
        """Factor the controls and the named instruments together; label the kept columns."""
        design = self._design
        controls, names = design.variables.controls, design.names
        blocks = design.variables.instruments.named_blocks(design.nobs)
        labels: list[str | None] = [names.regressors[place] for place in names.control_places]
        labels += [label for block_labels, _ in blocks for label in block_labels]
        everything = Columns.of(design.controls.reported, *(block for _, block in blocks))
        if everything.is_dense or design.nobs * everything.width <= MOST_DENSE_ENTRIES:
            columns = ControlColumns(None, (), everything.toarray(), controls.absorbed)
        else:
            # Dummies stay sparse and go first, led by those of the absorbed effects.
            thin = [one_hot(factor, codes.count_levels(factor)) for factor in controls.absorbed]
            unreported = [None] * sum(block.shape[1] for block in thin)
            is_dense = [isinstance(block, np.ndarray) for block in everything.blocks]
            widths = [block.shape[1] for block in everything.blocks]
            order = np.argsort(np.repeat(is_dense, widths), kind="stable")
            labels = [*unreported, *(labels[place] for place in order)]
            thin += [block for block in everything.blocks if not isinstance(block, np.ndarray)]
            dense = [np.empty((design.nobs, 0)), *compress(everything.blocks, is_dense)]
            columns = ControlColumns(sparse.hstack(thin, format="csr"), (), np.hstack(dense), ())
        regression = Controls(columns, design.row_scale)
        return regression, [labels[place] for place in regression.kept]

    def summary(self) -> Summary:
        """Tabulate the diagnostics."""
        design = self._design
        shown = self.diagnostics.copy()
        for column in shown.filter(like="pvalue"):
            shown[column] = shown[column].map("{:.4f}".format)
        table = frame_table(shown.T.rename(index=_LABELS), self._title)
        notes = [
            f"{design.k_instruments:,} instruments and {design.k_controls:,} controls by rank; "
            f"{design.nobs:,} rows.",
            f"The robust and effective F allow for {self._errors.allows_for}.",
        ]
        return Summary([table], notes)
