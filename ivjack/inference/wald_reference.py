"""The reference distribution of a robust Wald statistic, and when clusters are too few for it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ivjack.exceptions import IVJackWarning, VarianceWarning, counted, give
from ivjack.inference.outcomes import TestResult, f_critical
from ivjack.inference.sandwich import Errors

HARMFUL_SIZE = 0.07
"""Of a 5% test."""


def denominator_df(errors: Errors, use_t: bool, df_resid: int) -> int | None:
    """Return the second degrees of freedom of F; None for its limit, the chi-squared."""
    return min(errors.cluster_counts, default=df_resid + 1) - 1 if use_t else None


def few_clusters(
    errors: Errors, restrictions: int, use_t: bool, what: str, remedy: str = ""
) -> list[IVJackWarning]:
    """Return a warning if a Wald test of so many restrictions over-rejects with these clusters.

    With equal, normal clusters the statistic is Hotelling's, which gives its size. Unequal ones
    count as fewer: as the number of equal ones whose shares have the same sum of squares.
    """
    if not errors.clusters or not errors.supports(restrictions):
        return []
    count = min(errors.cluster_counts)
    effective = min(len(each) ** 2 / (np.bincount(each) ** 2.0).sum() for each in errors.clusters)
    critical = f_critical(0.05, restrictions, count - 1 if use_t else None)
    spare = max(effective - restrictions, 1)
    if special.fdtrc(restrictions, spare, critical * spare / (spare + restrictions - 1)) <= (
        HARMFUL_SIZE
    ):
        return []
    unequal = " of such unequal sizes" if effective < 0.75 * count else ""
    message = (
        f"{count:,} clusters{unequal} are few beside {counted(restrictions, 'restriction')}, so "
        f"{what} can reject a true null far more often than its p-value says. {remedy}"
    )
    return [VarianceWarning(message.strip())]


@dataclass(frozen=True)
class WaldReference:
    """Chi-squared, or F under ``use_t``, for a variance from unrestricted residuals."""

    errors: Errors
    use_t: bool
    df_resid: int

    @property
    def df_denom(self) -> int | None:
        return denominator_df(self.errors, self.use_t, self.df_resid)

    def cautions(self, restrictions: int, what: str, remedy: str = "") -> list[IVJackWarning]:
        if not self.use_t and not few_clusters(self.errors, restrictions, True, what):
            remedy = f"Fit with use_t=True. {remedy}"
        return few_clusters(self.errors, restrictions, self.use_t, what, remedy)

    def pvalue(self, f_stat: float, restrictions: int) -> float:
        return TestResult.f("", "", f_stat, restrictions, self.df_denom, "").pvalue

    def test(
        self, name: str, null: str, wald: float, restrictions: int, assumes: str, remedy: str = ""
    ) -> TestResult:
        give(self.cautions(restrictions, "this test", remedy))
        if self.df_denom is None:
            return TestResult.chi2(name, null, wald, restrictions, assumes)
        return TestResult.f(name, null, wald / restrictions, restrictions, self.df_denom, assumes)
