"""What JIVE, HLIM and HFUL share: their covariance, and the warning of many controls."""

from typing import ClassVar

from ivjack._typing import FloatArray
from ivjack.inference.covariance import (
    MANY,
    by_name,
)
from ivjack.inference.sandwich import Errors
from ivjack.models.base import Covariances
from ivjack.models.estimate import Estimate
from ivjack.models.iv import IVModel
from ivjack.results.advice import CROWDING_SHARE, has_many_controls


class OffDiagonalModel(IVModel):
    """An estimator built on ``B = P - diag(P)``."""

    drops_unit_leverage = takes_partitions = True

    def _cov_many(self, estimate: Estimate, errors: Errors) -> FloatArray:
        assert estimate.regressors is not None
        own = estimate.instruments.gram(estimate.resid**2)
        products = estimate.regressors.scale_rows(estimate.resid)
        return estimate.sandwich(own + self.design.instruments.off_diagonal_squared_form(products))

    covariances: ClassVar[Covariances] = by_name(MANY.by(_cov_many))

    def _has_many_controls(self) -> bool:
        return has_many_controls(self.design, self.controls_per_strength)

    def _controls_bias(self, errors: Errors) -> list[str]:
        design = self.design
        if not self._has_many_controls():
            return []
        strength = design.k_instruments * (design.first_stage_f.min() - 1)
        beside = f"the instruments' strength K(F - 1) = {strength:,.0f}"
        if design.k_controls > CROWDING_SHARE * design.nobs:
            beside = f"{design.nobs:,} rows"
        return [
            f"{design.k_controls:,} controls are many beside {beside}, and may bias {self.title}"
        ]
