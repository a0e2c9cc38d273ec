"""Several estimators side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ivjack import plots
from ivjack.exceptions import unknown_name
from ivjack.results.report import control_notes, instrument_facts, sample_facts
from ivjack.results.summary import Summarised, Summary, Table, number


class Comparison(Summarised, Mapping[str, Any]):
    """The results of several estimators on one sample; ``comparison["HFUL"]`` gives one's.

    Attributes
    ----------
    params, bse : DataFrame
        The endogenous regressors' coefficients and standard errors, one row per estimator.
    """

    def __init__(self, results: dict[str, Any], notes: list[str]) -> None:
        first = next(iter(results.values()))
        design = first.model.design
        self.results, self.targets = results, first.targets
        self._facts = {"Dep. variable": design.names.outcome}
        self._facts |= sample_facts(design.variables.rows, design.nobs) | instrument_facts(design)
        self._notes = control_notes(design) + notes
        self.params = pd.DataFrame({k: each.params[self.targets] for k, each in results.items()}).T
        self.bse = pd.DataFrame({k: each.bse[self.targets] for k, each in results.items()}).T

    def __getitem__(self, name: str) -> Any:
        for label, results in self.results.items():
            if name in (label, results.model.key):
                return results
        raise KeyError(unknown_name("estimator", name, self.results))

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row per estimator and endogenous regressor, indexed by estimator."""
        rows = [
            (
                label,
                name,
                each.params[name],
                each.bse[name],
                each.pvalues[name],
                *each.conf_int(alpha).loc[name],
                each.cov_type,
            )
            for name in self.targets
            for label, each in self.results.items()
        ]
        columns = ["estimator", "regressor", "coef", "std_err", "pvalue", "low", "high", "cov_type"]
        return pd.DataFrame(rows, columns=columns).set_index("estimator")

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tabulate the endogenous regressors' coefficients."""
        tables = [Table.of_facts(self._facts, "Comparison of estimators")]
        for name, frame in self.to_frame(alpha).groupby("regressor", sort=False):
            rows = [
                [
                    name,
                    "coef",
                    "std err",
                    "p-value",
                    f"[{alpha / 2:g}",
                    f"{1 - alpha / 2:g}]",
                    "covariance",
                ]
            ]
            rows += [
                [
                    row.Index,
                    number(row.coef),
                    number(row.std_err),
                    f"{row.pvalue:.3f}",
                    number(row.low),
                    number(row.high),
                    row.cov_type,
                ]
                for row in frame.itertuples()
            ]
            tables.append(Table(rows, "lrrrrrr", has_header=True))
        cautions = (caution for each in self.results.values() for caution in each.report.cautions)
        return Summary(tables, self._notes, dict.fromkeys(cautions))

    def plot(self, param: str | None = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw a forest plot, and return the figure."""
        return plots.forest(self, param, alpha, ax)

    def as_text(self) -> str:
        return self.summary().as_text()

    def as_html(self) -> str:
        return self.summary().as_html()

    def as_latex(self) -> str:
        return self.summary().as_latex()
