"""Are the clusters too few, and do they hold whole instruments?"""

import numpy as np
from scipy import special

from ivjack._typing import FloatArray, IntArray
from ivjack.design import Design
from ivjack.design.leave_out import confines_instruments
from ivjack.exceptions import counted
from ivjack.inference.following import Following
from ivjack.inference.outcomes import f_critical
from ivjack.inference.reference import Reference
from ivjack.projection import codes
from ivjack.projection.blockwise.route import key_of
from ivjack.validity import thresholds
from ivjack.validity.fit import Fit


def effective_count(sizes: FloatArray | IntArray) -> float:
    """Return how many equal units have the same sum of squared shares as units of these sizes."""
    return float(sizes.sum()) ** 2 / (float((sizes**2.0).sum()) or 1.0)


def too_few_units(reference: Reference, restrictions: int, of_slopes: bool = False) -> str | None:
    """Name the independent units, if Hotelling's distribution says that they are too few for a
    Wald test. For a test ``of_slopes``, each counts by its share of the first stage too."""
    design, errors = reference.design, reference.errors
    count: float = min(errors.cluster_counts, default=design.nobs / (errors.maxlags + 1))
    by_size = min((effective_count(codes.sizes(each)) for each in errors.clusters), default=count)
    by_fit = _informative_units(design, errors.clusters) if of_slopes else np.inf
    spare = max(min(by_size / thresholds.HEAVY_TAILS, by_fit) - restrictions, 1)
    critical = f_critical(thresholds.LEVEL, restrictions, reference.df_denom)
    size = special.fdtrc(restrictions, spare, critical * spare / (spare + restrictions - 1))
    if size <= thresholds.MAX_SIZE:
        return None
    units = f"{count:,} clusters" if errors.clusters else f"{design.nobs:,} rows"
    if errors.maxlags:
        units += f" with {counted(errors.maxlags, 'lag')}"
    if by_fit < min(by_size, 0.75 * count) / thresholds.HEAVY_TAILS:
        return f"{units}, of which about {by_fit:.0f} carry the first stage,"
    return units + (" of such unequal sizes" if by_size < 0.75 * count else "")


def _informative_units(design: Design, clusterings: tuple[IntArray, ...]) -> float:
    """Return the `effective_count` of the units' parts in each first stage's explained squares."""
    counts = []
    for column in range(1, design.k_endogenous + 1):
        squares = design.explained[:, column] ** 2
        counts.append(design.explained_gram[column, column] ** 2 / (float(squares @ squares) or 1))
        if not design.is_partitioned:
            counts += [effective_count(np.bincount(each, squares)) for each in clusterings]
    return min(counts)


def too_few_to_leave_out(following: Following) -> bool:
    """Tell whether the clusters are too few for the normal limit of a leave-out test."""
    count = following.sample.n_clusters
    return count is not None and count < thresholds.MIN_LEAVE_OUT_CLUSTERS


def needed_for_restricted_score(following: Following) -> int | None:
    """Return how many clusters the restricted score test needs, if it has fewer."""
    design, labels = following.design, following.sample.labels
    units = design.nobs if labels is None else effective_count(codes.sizes(labels))
    needed = thresholds.MIN_CLUSTERS_PER_INSTRUMENT * design.k_instruments
    return needed if units < needed and design.k_instruments > 1 else None


def holds_instruments(design: Design, labels: IntArray) -> bool:
    """Tell whether each instrument varies in one cluster only, as a judge does in a court."""
    return design.remembered(
        ("holds instruments", key_of(labels)), lambda: confines_instruments(design, labels)
    )


def holding_instruments(fit: Fit) -> list[IntArray]:
    """Return the kinds of cluster that do, unless the estimator leaves out clusters of its own."""
    if fit.errors.left_out is not None:
        return []
    return [each for each in fit.clusterings if holds_instruments(fit.design, each)]
