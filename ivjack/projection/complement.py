"""What a larger column space adds to a smaller one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ivjack._typing import FloatArray, IntArray
from ivjack.projection import codes, kernels
from ivjack.projection.columns import Columns
from ivjack.projection.projection import Projection
from ivjack.projection.span import Span


@dataclass(frozen=True, eq=False)
class Complement:
    """The projection ``outer - inner``, where the columns of ``added`` make up the difference."""

    outer: Projection
    inner: Projection
    added: Span
    row_scale: FloatArray | None

    @property
    def rank(self) -> int:
        return self.outer.rank - self.inner.rank

    @cached_property
    def leverage(self) -> FloatArray:
        return self.outer.leverage - self.inner.leverage

    def __matmul__(self, values: FloatArray) -> FloatArray:
        return self.outer @ values - self.inner @ values

    def squared_form(self, columns: Columns) -> FloatArray:
        """Return the sum over all i and j of ``P[i, j]**2 * outer(columns[i], columns[j])``."""
        outer, inner = self.outer, self.inner
        return (
            outer.squared_form(columns)
            - 2 * outer.product_form(inner, columns)
            + inner.squared_form(columns)
        )

    def off_diagonal_squared_form(self, columns: Columns) -> FloatArray:
        """Return `squared_form` without its terms for i = j."""
        return self.squared_form(columns) - columns.gram(self.leverage**2)

    def pair_form(self, labels: IntArray, columns: FloatArray) -> FloatArray:
        """Return the sum over i != j of ``w[i, j] * outer(columns[i], columns[j])``.

        The weights are ``P[i, j]**2 / ((1 - P[i, i]) * (1 - P[j, j]) + P[i, j]**2)``. Rows with
        one label must share their row of P; the cost is the squared number of labels.
        """
        examples = codes.representatives(labels)
        outer, inner = self.outer.take(examples), self.inner.take(examples)
        totals = kernels.one_hot(labels, len(examples)).T @ columns
        leverage = self.leverage[examples]
        slack = np.maximum(1 - leverage, np.finfo(float).eps)
        own = leverage**2 / (slack**2 + leverage**2)
        form = -columns.T @ kernels.scale_rows(columns, own[labels])
        for rows in kernels.row_blocks(len(examples), len(examples), least=128):
            cols = slice(rows.start, None)
            weights = outer.entries(rows, cols)
            weights -= inner.entries(rows, cols)
            weights *= weights
            weights /= weights + np.outer(slack[rows], slack[cols])
            # Blocks right of the diagonal stand for their mirror images too.
            weights[:, : rows.stop - rows.start] /= 2
            half = totals[rows].T @ (weights @ totals[cols])
            form += half + half.T
        return form

    @cached_property
    def basis(self) -> Columns:
        """An orthonormal basis, kept as sparse columns and a transform where that is smaller."""
        blocks = [kernels.one_hot(each, codes.count_levels(each)) for each in self.added.factors]
        blocks += self.added.sparse
        parts = [self.outer.dense.columns @ self.outer.dense.root]
        if blocks:
            parts.append(kernels.scale_rows(sparse.hstack(blocks, format="csr"), self.row_scale))
        candidates = Columns.of(*parts)

        gram = candidates.gram()
        sizes = gram.diagonal().copy()
        sizes[: self.outer.dense.rank] = 1
        sums = self.inner.basis.cross(candidates)
        explained = self.inner.solve(sums)
        gram -= sums.T @ explained
        kept, upper = kernels.pivoted_cholesky(gram, sizes, tolerance=1e-14)
        kept = kept[: self.rank]
        root = kernels.invert_upper(upper[: self.rank, : self.rank])

        chosen = np.zeros((candidates.width, self.rank))
        chosen[kept] = root
        transform = np.vstack([chosen, -explained[:, kept] @ root])
        basis = Columns.of(candidates, self.inner.basis).combine(transform)
        if not basis.is_dense and basis.nobs * basis.width < basis.raw_width**2:
            return Columns.of(basis.toarray())
        return basis
