"""What JIVE, HLIM and HFUL share: moments in B, the projection without its diagonal."""

import numpy as np

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.inference.sandwich import Errors
from ivjack.models.estimate import Estimate
from ivjack.models.iv import IVModel
from ivjack.projection import Columns, scale_rows
from ivjack.results.advice import CROWDING_SHARE, has_many_controls


class OffDiagonalModel(IVModel):
    """An estimator built on ``B = P - diag(P)``."""

    drops_unit_leverage = True
    dense_copies = 10

    def _cov_many(self, estimate: Estimate, errors: Errors) -> FloatArray:
        assert estimate.regressors is not None
        own = estimate.instruments.gram(estimate.resid**2)
        products = estimate.regressors.scale_rows(estimate.resid)
        return estimate.sandwich(own + self.design.instruments.off_diagonal_squared_form(products))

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


class OffDiagonalMoments:
    """The columns ``Y = [controls, y, D]`` for equations in ``B - alpha I``.

    ``BW = (1 - h) W`` for any control, so the absorbed effects leave those equations exactly
    when Y is residualised on them by least squares with weights ``1 - alpha - h``.
    """

    def __init__(self, design: Design, alpha: float) -> None:
        self.design = design
        self.slack = 1 - design.instruments.leverage
        self.controls, self.net = design.controls.basis, design.net
        if design.controls.absorbed is not None:
            weights = self.slack - alpha
            kernel = design.controls.absorbed.reweighted(weights)
            self.net = self.net - kernel @ scale_rows(self.net, weights)
            if self.controls.width:
                reported = self.controls.toarray()
                self.controls = Columns.of(reported - kernel @ scale_rows(reported, weights))
        self.columns = Columns.of(self.controls, self.net)
        self.outcome_column = self.controls.width
        self.regressor_columns = np.delete(np.arange(self.columns.width), self.outcome_column)

        self.gram = self.columns.gram()
        self.moments = self.columns.gram(self.slack)
        self.moments[self.outcome_column :, self.outcome_column :] -= design.unexplained_gram

    def times_b(self, combination: FloatArray) -> Columns:
        """Return B times the controls and some combinations of y and D."""
        chosen = scale_rows(self.net @ combination, self.slack)
        chosen -= self.design.unexplained @ combination
        return Columns.of(self.controls.scale_rows(self.slack), chosen)

    def system(
        self, equations: FloatArray, alpha: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the matrix and right side of some equations, and the regressors' norms."""
        rows = (self.moments - alpha * self.gram)[equations]
        norms = np.sqrt(self.gram.diagonal()[self.regressor_columns])
        return rows[:, self.regressor_columns], rows[:, self.outcome_column], norms

    def residuals(self, coefficients: FloatArray) -> FloatArray:
        return self.columns @ np.insert(-coefficients, self.outcome_column, 1.0)
