"""The reference distribution of a statistic with a robust variance, and when it misleads."""

from dataclasses import dataclass

from scipy import special

from ivjack.design import Design
from ivjack.design.nested import nested_count
from ivjack.exceptions import IVJackWarning, ManyControlsWarning, VarianceWarning, counted, give
from ivjack.inference.coefficient_test import FEW_CONTROLS
from ivjack.inference.outcomes import TestResult, f_critical
from ivjack.inference.sandwich import Errors
from ivjack.projection import codes

HARMFUL_SIZE = 0.07
"""Of a 5% test."""
HEAVY_TAILS = 2
"""Scores are products, and estimate a variance as badly as so many times fewer normal ones."""


@dataclass(frozen=True)
class Reference:
    """Chi-squared, or F under ``use_t``.

    A variance that ``is_restricted`` is made under the null and has no small-sample factor. Few
    clusters then make a test conservative; otherwise they make it over-reject.
    """

    design: Design
    errors: Errors
    use_t: bool = False
    is_restricted: bool = False
    df_resid: int | None = None
    """By default the first stage's."""

    @property
    def _df(self) -> int:
        return self.design.df_first_stage if self.df_resid is None else self.df_resid

    @property
    def df_denom(self) -> int | None:
        return min(self.errors.cluster_counts, default=self._df + 1) - 1 if self.use_t else None

    def pvalue(self, f_stat: float, restrictions: int) -> float:
        return TestResult.f("", "", f_stat, restrictions, self.df_denom, "").pvalue

    def test(
        self, name: str, null: str, wald: float, restrictions: int, assumes: str, remedy: str = ""
    ) -> TestResult:
        """Refer a statistic, with its `cautions`."""
        give(self.cautions(restrictions, "this test", remedy))
        if self.df_denom is None:
            return TestResult.chi2(name, null, wald, restrictions, assumes)
        return TestResult.f(name, null, wald / restrictions, restrictions, self.df_denom, assumes)

    def cautions(self, restrictions: int, what: str, remedy: str = "") -> list[IVJackWarning]:
        """Return why ``what`` over-rejects here. A restricted test's ``remedy`` is for many
        controls, and another's for few clusters."""
        if not self.errors.supports(restrictions):
            return []
        harm = f"so {what} can reject a true null too often"
        cautions: list[IVJackWarning] = []
        if self._are_controls_many(restrictions):
            option = "use_correction=True" if self.errors.cov_type != "HC0" else 'cov_type="HC1"'
            advice = remedy if self.is_restricted else f"Fit with {option}."
            message = (
                f"The {self.design.k_controls:,} controls shrink the residuals, {harm}. {advice}"
            )
            cautions.append(ManyControlsWarning(message.strip()))
        if not self.is_restricted and (units := self._too_few_units(restrictions)):
            message = (
                f"{units} are few beside {counted(restrictions, 'restriction')}, {harm}. {remedy}"
            )
            cautions.append(VarianceWarning(message.strip()))
        return cautions

    def _are_controls_many(self, restrictions: int) -> bool:
        design, critical = self.design, special.chdtri(restrictions, 0.05)
        factor = 1.0 if self.is_restricted else self.errors.correction(design.nobs, self._df)

        def shrink_harmfully(count: int) -> bool:
            size = special.chdtrc(restrictions, critical * factor * (1 - count / design.nobs))
            return count > FEW_CONTROLS and size > HARMFUL_SIZE

        # An effect within one cluster takes nothing from that cluster's score.
        return shrink_harmfully(design.k_controls) and shrink_harmfully(
            design.k_controls - nested_count(design, self.errors.clusters)
        )

    def _too_few_units(self, restrictions: int) -> str | None:
        """Name the independent units, if Hotelling's distribution says that they are too few.

        Unequal clusters count as so many equal ones as have the same sum of squared shares.
        """
        errors, nobs = self.errors, self.design.nobs
        effective, units = nobs / (errors.maxlags + 1), f"{nobs:,} rows"
        units += f" with {counted(errors.maxlags, 'lag')}" if errors.maxlags else ""
        if errors.clusters:
            effective = min(nobs**2 / (codes.sizes(each) ** 2.0).sum() for each in errors.clusters)
            count = min(errors.cluster_counts)
            units = (
                f"{count:,} clusters{' of such unequal sizes' if effective < 0.75 * count else ''}"
            )
        spare = max(effective / HEAVY_TAILS - restrictions, 1)
        critical = (
            f_critical(0.05, restrictions, self.df_denom) * spare / (spare + restrictions - 1)
        )
        return units if special.fdtrc(restrictions, spare, critical) > HARMFUL_SIZE else None
