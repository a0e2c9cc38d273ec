"""Two-step and iterated efficient GMM."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np

from ivjack._typing import Column, Data, Effects, EvalEnv, Missing
from ivjack.exceptions import ConvergenceWarning, check_count, warn
from ivjack.inference.efficient import EfficientStep, singular_reason
from ivjack.inference.kclass import tsls_residuals
from ivjack.inference.sandwich import Errors
from ivjack.models.base import Covariances
from ivjack.models.estimate import Estimate
from ivjack.models.functions import fit_formula, fits
from ivjack.models.iv import IVModel, sandwich
from ivjack.models.kclass import many_instrument_bias
from ivjack.projection import Columns, NotPositiveDefinite
from ivjack.results.iv import IVResults

MOST_STEPS = 1000


class GMM(IVModel):
    """Efficient GMM, started from 2SLS.

    The weight matrix follows ``cov_type``, so the estimate does too. Like 2SLS, it is biased
    when the instruments are many. It does not take ``absorb``.

    {arguments}
    steps : int or "iterated"
        The number of steps, at least 2, or ``"iterated"`` to repeat until nothing changes.

    References
    ----------
    Hansen, L. (1982). Large sample properties of generalized method of moments estimators.
    *Econometrica* 50.
    """

    key, title = "gmm", "GMM"
    covariances: ClassVar[Covariances] = {"HC0": sandwich, "cluster": sandwich, "HAC": sandwich}
    takes_absorb = False

    def _configure(self, steps: int | str = 2) -> None:
        if steps in ("iterated", "iterate", math.inf, None):
            self.steps: int | str = "iterated"
        else:
            self.steps = check_count('steps, unless it is "iterated",', steps, least=2)

    def _estimate(self) -> Estimate:
        return self._estimate_under(Errors())

    def _estimate_under(self, errors: Errors) -> Estimate:
        design = self.design
        design.check_inexact(self.title)
        resid = tsls_residuals(design)
        iterated = isinstance(self.steps, str)
        for _ in range(1, MOST_STEPS if iterated else int(self.steps)):
            try:
                step = EfficientStep.after(design, errors, resid)
            except NotPositiveDefinite:
                reason = singular_reason(design, errors)
                raise ValueError(f"GMM has no weight matrix: {reason}. Use tsls.") from None
            settled = np.linalg.norm(step.resid - resid) <= 1e-11 * np.linalg.norm(resid)
            resid = step.resid
            if settled:
                break
        if iterated and not settled:
            warn(f"Iterated GMM did not settle in {MOST_STEPS} steps.", ConvergenceWarning)

        regressors = Columns.of(design.controls.basis, design.net[:, 1:])
        moments = step.instruments.cross(regressors)
        found = {"j_stat": step.j_stat, "converged": bool(settled or not iterated)}
        return Estimate(step.slopes, resid, step.instruments, np.linalg.inv(moments), found=found)

    def biases(self, errors: Errors) -> list[str]:
        if many_instrument_bias(self.design, errors) > 1:
            return ["With this many instruments, GMM is biased towards OLS"]
        return []


@fits(GMM)
def gmm(
    formula: str,
    data: Data,
    *,
    steps: int | str = 2,
    absorb: Effects | None = None,
    weights: Column | None = None,
    subset: Column | None = None,
    missing: Missing = "drop",
    eval_env: EvalEnv | None = None,
    cov_type: Literal["HC0", "cluster", "HAC"] | None = None,
    cov_kwds: Mapping[str, object] | None = None,
    use_t: bool = False,
) -> IVResults:
    """Fit two-step or iterated efficient GMM. It refuses ``absorb``."""
    return fit_formula(GMM.from_formula, locals())
