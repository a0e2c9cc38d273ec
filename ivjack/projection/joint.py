"""Two projections on one tree of fronts, for sums that involve both, or whole clusters."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ivjack._typing import FloatArray, IntArray, Matrix
from ivjack.projection import codes
from ivjack.projection.columns import Columns
from ivjack.projection.frontal import Factor, Fronts, ordered, traces
from ivjack.projection.frontal.patterns import gathering, pattern
from ivjack.projection.indicators import Indicators
from ivjack.projection.kernels import FEWER_LEVELS, check_dense_size, one_hot, to_dense
from ivjack.projection.solvers import DenseIndicators, SparseIndicators
from ivjack.projection.solvers.plans import WORKING_COPIES, dense_plan, most_entries
from ivjack.projection.solvers.sparse import GramTerms

Parts: TypeAlias = tuple[Indicators | None, Indicators | None]
DENSE_BATCH = 8
FEWER_COEFFICIENTS = "Report fewer coefficients, or use ujive."


def joint_fronts(parts: Parts, labels: IntArray | None, passes: float = 1) -> list[Fronts] | None:
    """Return each part's fronts on a tree in which all columns of a cluster, or of a row, meet.

    Return None if the dense solver would be faster than so many passes over it, or if it would be
    too large.
    """
    present = [part for part in parts if part is not None]
    if all(isinstance(part, DenseIndicators) for part in present):
        return None
    units = codes.cross([part.cell for part in present]) if labels is None else labels
    rows = codes.representatives(units) if labels is None else slice(None)
    met = sparse.hstack([pattern(part.columns)[part.cell[rows]] for part in present], format="csr")
    # Cells whose rows were left out are still in the factors.
    absent = [pattern(part.columns)[_absent_cells(part)] for part in present]
    cliques = [met if labels is None else gathering(labels) @ met, sparse.block_diag(absent, "csr")]

    seconds = dense_seconds(present) / passes
    fronts = ordered(sparse.vstack(cliques, format="csr"), seconds, most_entries())
    if fronts is None:
        return None
    ends = np.cumsum([0, *(part.rank if part else 0 for part in parts)])
    return [fronts.select(np.arange(ends[k], ends[k + 1])) for k in (0, 1)]


def dense_seconds(parts: Iterable[Indicators]) -> float:
    """Return the time to solve the parts densely; infinite if one does not fit."""
    return sum(plan.seconds if plan.fits() else np.inf for plan in map(dense_plan, parts))


def _absent_cells(part: Indicators) -> IntArray:
    return np.flatnonzero(np.bincount(part.cell, minlength=len(part.cell_mass)) == 0)


def as_dense(part: Indicators | None) -> DenseIndicators | None:
    if isinstance(part, DenseIndicators | None):
        return part
    width, what = part.rest.shape[1], "the effects, which rows or clusters link too densely"
    check_dense_size(width, width, what, FEWER_LEVELS, WORKING_COPIES)
    return DenseIndicators.solving(part)


def sparse_product_form(
    first: Indicators, second: Indicators, columns: Columns
) -> FloatArray | None:
    """Return the sums of ``P1[i, j] * P2[i, j] * a[i] * b[j]`` for each two columns, on fronts;
    None if the dense solver suits them better."""
    # Fronts take a pass for each column, while the dense solver takes many columns at once.
    passes = max(columns.raw_width / DENSE_BATCH, 1)
    if first is second and isinstance(first, SparseIndicators):
        if passes > 1 and passes * first.factor.fronts.seconds > dense_seconds([first]):
            return None
        joint, pairs, left, right = first.cell, first.pairs, first.factor, first.factor
    elif fronts := joint_fronts((first, second), None, passes):
        joint = codes.cross([first.cell, second.cell])
        rows = codes.representatives(joint)
        pairs = GramTerms.between(
            *(part.columns[part.cell[rows]] for part in (first, second)), *fronts
        )
        left, right = Factor.of(fronts[0], first.gram()), Factor.of(fronts[1], second.gram())
    else:
        return None
    cells = pairs.products.shape[1]
    squares = None if first.row_scale is None else first.row_scale**2
    summer = one_hot(joint, cells, squares).T
    sums = [_in_rows(summer @ block) for block in columns.blocks]

    def terms(chosen: IntArray) -> FloatArray:
        products = pairs.products[chosen]
        return np.hstack([to_dense(products @ block) for block in sums]).T

    total = traces(left, right, pairs.entries, terms, columns.raw_width, FEWER_COEFFICIENTS)
    return columns.transformed(columns.transformed(total).T)


def _in_rows(matrix: Matrix) -> Matrix:
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
