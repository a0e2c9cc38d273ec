"""A cheap measure of strength that holds with many controls and follows the covariance."""

import numpy as np

from ivjack._typing import FloatArray, IntArray
from ivjack.design import Design
from ivjack.inference.sandwich import Errors
from ivjack.inference.strength import JACKKNIFE_THRESHOLD, rank_degrees
from ivjack.projection import NotPositiveDefinite
from ivjack.projection.blockwise.screen import has_quick_blocks, own_form
from ivjack.projection.small import relative_eigen

FEW_INSTRUMENTS = 5
SAFETY = 10
"""An F that is strong when divided by this needs no correction of the clusters' residuals."""


def weak_below(design: Design) -> float:
    """Return the F below which Wald intervals are not to be trusted."""
    count = rank_degrees(design)
    # From a few instruments on this is the jackknife pre-test, without its sum over pairs.
    return 10.0 if count < FEW_INSTRUMENTS else 1 + JACKKNIFE_THRESHOLD * np.sqrt(2 / count)


def leave_out_f(design: Design, errors: Errors) -> float:
    """Return what the instruments explain over what noise alone would, for the combination of
    regressors that they explain least. It is near 1 if they are irrelevant. On partitioned data it
    takes the rows to be independent."""
    design = design.rough
    by_rows = _ratio(design, _noise(design, None))
    if design.is_partitioned or not (signed := _clusterings(design, errors)):
        return by_rows
    residuals = design.unexplained[:, 1:]
    rough = [sign * own_form(design.excluded, labels, residuals) for sign, labels in signed]
    f_stat = _ratio(design, np.sum(rough, axis=0))
    if f_stat < SAFETY * weak_below(design) and is_quick(design, errors):
        corrected = [sign * _noise(design, labels) for sign, labels in signed]
        f_stat = _ratio(design, np.sum(corrected, axis=0))
    return min(by_rows, f_stat)


def is_quick(design: Design, errors: Errors) -> bool:
    """Tell whether the blocks of the results' clusters take no more than a few seconds."""
    return all(has_quick_blocks(design.excluded, each) for _, each in _clusterings(design, errors))


def _clusterings(design: Design, errors: Errors) -> list[tuple[float, IntArray]]:
    """Return the clusterings, with their signs, whose noise adds up to that of the covariance."""
    if errors.maxlags:
        # On average, runs of this length give a pair of rows Bartlett's weight.
        return [(1, np.arange(design.nobs) // (errors.maxlags + 1))]
    return errors.weighted_clusters(None)


def _noise(design: Design, labels: IntArray | None) -> FloatArray:
    """Estimate what the first stage's errors alone add to ``D'HD``."""
    clustered = design.clustered(labels)
    errors = clustered.inflation @ clustered.reduce(design.unexplained[:, 1:])
    # Instruments within one cluster leave no residual, and are taken to be as noisy as the rest.
    null = clustered.slack.null_projection()
    seen = 1 - (0 if null is None else null.data @ clustered.own.data) / design.k_instruments
    return errors.T @ (clustered.own @ errors) * (1 / seen if seen > 1e-6 else 0)


def _ratio(design: Design, noise: FloatArray) -> float:
    try:
        largest = relative_eigen(noise, design.explained_gram[1:, 1:])[0][-1]
    except NotPositiveDefinite:
        return 0.0
    return design.k_instruments / rank_degrees(design) / largest if largest > 0 else np.inf
