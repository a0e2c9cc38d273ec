"""The manual's example of adding an estimator."""

import numpy as np

import ivjack
from ivjack.models.estimate import Estimate
from ivjack.models.iv import IVModel
from tests.samples import FORMULA, assert_same_fit


class SignIV(IVModel):
    title = "Sign IV"
    cov_types = ("HC0", "cluster")

    def _estimate(self) -> Estimate:
        design = self.design
        instruments = design.controls.projection.residuals(np.sign(design.explained[:, 1:]))
        moments = instruments.T @ design.net
        inverse = self._invert(moments[:, 1:])
        return self._with_least_squares_controls(inverse @ moments[:, 0], instruments, inverse)


def test_it_equals_2sls_with_that_instrument(data):
    results = SignIV.from_formula(FORMULA, data, absorb="a").fit()
    data["sign"] = np.sign(results.model.design.explained[:, 1])
    expected = ivjack.tsls("y ~ w + [x ~ sign]", data, absorb="a")
    assert_same_fit(results, expected.params, expected.cov_params())
    assert "Sign IV" in results.summary().as_text()
