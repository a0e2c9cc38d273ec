"""One step of efficient GMM, which the estimator and Hansen's test share."""

from dataclasses import dataclass

import numpy as np

from ivjack._typing import FloatArray
from ivjack.design import Design
from ivjack.inference.sandwich import Errors
from ivjack.projection import Columns, NotPositiveDefinite
from ivjack.projection.small import inverse_root


@dataclass(frozen=True)
class EfficientStep:
    """GMM with the weight matrix taken at earlier residuals.

    The controls' moments identify the controls exactly, so only the variance of the excluded
    instruments' moments is inverted. That is what lets clusters be fewer than controls.
    """

    slopes: FloatArray
    resid: FloatArray
    j_stat: float
    instruments: Columns
    """The combinations of instruments that the residuals are orthogonal to."""

    @classmethod
    def after(cls, design: Design, errors: Errors, resid: FloatArray) -> "EfficientStep":
        """Raise `NotPositiveDefinite` if the moments' variance is singular."""
        if not errors.supports(design.k_instruments):
            raise NotPositiveDefinite
        controls, excluded = design.controls, design.excluded.basis
        width = controls.basis.width
        both = Columns.of(controls.basis, excluded)
        variance = errors.meat(both.scale_rows(resid))
        root = inverse_root(variance[width:, width:])
        moments = root.T @ excluded.cross(design.net)
        norms = np.linalg.norm(moments[:, 1:], axis=0)
        slopes = np.linalg.lstsq(moments[:, 1:] / norms, moments[:, 0], rcond=None)[0] / norms
        left = moments @ np.append(1.0, -slopes)

        spillover = variance[:width, width:] @ root
        resid = design.residuals(slopes) + controls.basis @ (
            controls.inverse_gram @ spillover @ left
        )
        combinations = np.block(
            [
                [np.eye(width), np.zeros((width, len(slopes)))],
                [-root @ spillover.T, root @ moments[:, 1:]],
            ]
        )
        return cls(slopes, resid, float(left @ left), both.combine(combinations))


def singular_reason(design: Design, errors: Errors) -> str:
    """Say why the variance of the instruments' moments has no inverse."""
    if not errors.supports(design.k_instruments):
        return (
            f"there are {min(errors.cluster_counts):,} clusters, and {design.k_instruments:,} "
            "instruments need more"
        )
    return (
        "the estimated variance of the instruments' moments is not positive definite, as when an "
        "instrument's rows are all fitted exactly"
    )
