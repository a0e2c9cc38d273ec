"""Which rows a jackknife test leaves out together, and which of its two forms it takes."""

from dataclasses import dataclass

import numpy as np

from ivjack._typing import IntArray
from ivjack.design import Design, LeaveOut
from ivjack.exceptions import (
    IVJackWarning,
    ManyControlsWarning,
    NotApplicable,
    VarianceWarning,
    check_choice,
)
from ivjack.inference.sandwich import Errors
from ivjack.projection import codes

FORMS = ("published", "corrected")
NEGLIGIBLE_SHIFT = 0.1
"""Up to so many standard deviations, the controls leave a published statistic usable."""
HARMFUL_SHIFT = 0.25
FEW_CLUSTERS = 50


@dataclass(frozen=True)
class Following:
    """The sample of a leave-out test, which follows the results' clusters where it can."""

    sample: LeaveOut
    form: str
    """Unless one was asked for, the published form where it is valid."""
    obstacle: str | None = None
    """Why the sample treats rows as independent although the results do not."""
    is_too_fine: bool = False
    """Whether the results' covariance allows for dependence between the sample's clusters."""

    @classmethod
    def of(cls, design: Design, errors: Errors, form: str | None = None) -> "Following":
        if form is not None:
            check_choice("form", form, FORMS)
        labels, obstacle = errors.units, None
        if errors.is_dependent and labels is None:
            obstacle = "it can follow one kind of cluster, but not two, nor lags"
        elif labels is not None and form == "published":
            obstacle = 'only form="corrected" follows clusters'
        elif labels is not None:
            try:
                sample = LeaveOut.of(design, labels)
            except NotApplicable as error:
                obstacle = str(error)[0].lower() + str(error)[1:-1]
            else:
                is_too_fine = not all(codes.is_spanned(labels, each) for each in errors.clusters)
                return cls(sample, "corrected", is_too_fine=is_too_fine)
        sample = LeaveOut.of(design)
        if form is None:
            form = "corrected" if shift_of(sample.design, None) > NEGLIGIBLE_SHIFT else "published"
        return cls(sample, form, obstacle)

    @property
    def design(self) -> Design:
        return self.sample.design

    def assumes(self, needs: str, allows: str) -> str:
        """Put a test's own needs and allowances into words, with those of its form."""
        if self.design.excluded.is_sampled:
            allows += ". Its leverages and variance come from seeded random projections"
        if self.form == "published":
            needs += ", independent rows, few controls"
            return f"{needs}; allows heteroskedasticity and {allows}"
        count = self.sample.n_clusters
        units = "independent rows" if count is None else f"{count:,} independent clusters"
        return f"{needs}, {units}; allows heteroskedasticity, many controls and {allows}"

    @property
    def shift(self) -> float:
        return shift_of(self.design, self.sample.labels)

    def cautions(self, shift: float = 0.0, remedy: str = 'form="corrected"') -> list[IVJackWarning]:
        """Return what to warn of; ``shift`` is a test's own measure, where it has one."""
        messages = []
        if self.obstacle:
            messages.append(
                "This test assumes independent rows, unlike these results' covariance: "
                f"{self.obstacle}."
            )
        if self.is_too_fine:
            messages.append(
                "This test follows groups, and so assumes independence between rows that the "
                "clusters in cov_kwds join. Pass those clusters as groups=."
            )
        if (count := self.sample.n_clusters or FEW_CLUSTERS) < FEW_CLUSTERS:
            messages.append(
                f"{count} clusters are few for this test, which needs about {FEW_CLUSTERS}: its "
                "size may be far from its level."
            )
        cautions = [*self.sample.notices, *map(VarianceWarning, messages)]
        if self.form == "published" and (shift := max(shift, self.shift)) > HARMFUL_SHIFT:
            message = (
                f"The {self.design.k_controls:,} controls have shifted this jackknife statistic by "
                f"about {shift:.2f} standard deviations, so its p-value is off. Use {remedy}."
            )
            cautions.append(ManyControlsWarning(message))
        return cautions


def shift_of(design: Design, labels: IntArray | None) -> float:
    """Return by how many standard deviations taking out the controls first moves a statistic."""
    return design.clustered(labels).overlap / np.sqrt(2 * design.k_instruments)
