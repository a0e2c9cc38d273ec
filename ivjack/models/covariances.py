"""The covariances that estimators of several families enter in their ``covariances``."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ivjack._typing import FloatArray
from ivjack.inference.sandwich import Errors
from ivjack.models.estimate import Estimate
from ivjack.projection import Columns

if TYPE_CHECKING:
    from ivjack.models.iv import IVModel


def sandwich(model: IVModel, estimate: Estimate, errors: Errors) -> FloatArray:
    """The plain sandwich, for any of ``"HC0"``, ``"HC1"``, ``"cluster"`` and ``"HAC"``."""
    scores = estimate.instruments.scale_rows(estimate.resid)
    return estimate.sandwich(errors.meat(scores, model.design.df_resid))


def hte_sandwich(
    model: IVModel, estimate: Estimate, errors: Errors, added: FloatArray
) -> FloatArray:
    """The sandwich whose slopes' scores gain each row's influence through the first stage.

    That vanishes in large samples only if the effect is constant.
    """
    scores, count = estimate.instruments.scale_rows(estimate.resid), added.shape[1]
    width = scores.width
    adding = np.vstack([np.eye(width), np.eye(count, width, width - count)])
    meat = errors.meat(Columns.of(scores, added), model.design.df_resid)
    return estimate.sandwich(adding.T @ meat @ adding)


def undeclared(model: type[IVModel], cov_type: str) -> Callable[..., FloatArray]:
    """Find a covariance of an outside estimator that lists ``cov_types`` in place of
    `covariances`: the nearest method ``_cov_<name>`` or declaration, or else the sandwich."""
    for own in map(vars, model.__mro__):
        if found := own.get("covariances", {}).get(cov_type) or own.get(f"_cov_{cov_type}"):
            return found
    return sandwich
