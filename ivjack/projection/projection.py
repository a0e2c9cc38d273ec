"""The projection on a column space."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivjack._typing import FloatArray, Rows
from ivjack.projection import kernels
from ivjack.projection.columns import Columns
from ivjack.projection.dense import DenseBasis
from ivjack.projection.indicators import Indicators
from ivjack.projection.span import Span
from ivjack.projection.squared_form import squared_form


@dataclass(frozen=True, eq=False)
class Projection:
    """``P = Z (Z'Z)^- Z'``, as a sparse part plus a dense part orthogonal to it."""

    indicators: Indicators | None
    dense: DenseBasis
    rank: int

    @classmethod
    def on(cls, span: Span, row_scale: FloatArray | None = None) -> "Projection":
        """Factor a span whose rows are multiplied by ``row_scale``."""
        indicators = Indicators.of(span, row_scale) if span.factors or span.sparse else None
        dense = DenseBasis.of(span, row_scale, indicators)
        return cls(indicators, dense, dense.rank + (indicators.rank if indicators else 0))

    def __matmul__(self, values: FloatArray) -> FloatArray:
        if self.indicators is None:
            return self.dense @ values
        fitted = self.indicators @ values
        if self.dense.rank:
            fitted += self.dense @ values
        return fitted

    def residuals(self, values: FloatArray) -> FloatArray:
        """Return ``(I - P) values``, accurate even where P explains nearly everything."""
        rest = self @ values
        np.subtract(values, rest, out=rest)
        if (_sums_of_squares(rest) < 1e-6 * _sums_of_squares(values)).any():
            rest -= self @ rest
        return rest

    @cached_property
    def leverage(self) -> FloatArray:
        """The diagonal of P."""
        if self.indicators is None:
            return self.dense.leverage()
        leverage = self.indicators.leverage()
        return leverage + self.dense.leverage() if self.dense.rank else leverage

    def off_diagonal(self, values: FloatArray) -> FloatArray:
        """Return ``(P - diag(P)) values``."""
        return self @ values - kernels.scale_rows(values, self.leverage)

    def squared_form(self, columns: Columns) -> FloatArray:
        """Return the sum over all i and j of ``P[i, j]**2 * outer(columns[i], columns[j])``."""
        return self.product_form(self, columns)

    def off_diagonal_squared_form(self, columns: Columns) -> FloatArray:
        """Return `squared_form` without its terms for i = j."""
        return self.squared_form(columns) - columns.gram(self.leverage**2)

    def squared_times(self, values: FloatArray) -> FloatArray:
        """Return ``(P * P) @ values``, which is the diagonal of ``P diag(values) P``."""
        core = self.solve(self.solve(self.basis.gram(values)).T)
        return self.basis.row_forms(core)

    def product_form(self, other: "Projection", columns: Columns) -> FloatArray:
        """Return `squared_form` with ``P[i, j] * other[i, j]`` in place of the square."""
        return squared_form((self.indicators, self.dense), (other.indicators, other.dense), columns)

    @cached_property
    def basis(self) -> Columns:
        """Independent columns that span the space; they are not orthonormal."""
        sparse_part = [self.indicators.basis()] if self.indicators else []
        return Columns.of(*sparse_part, self.dense.columns)

    def solve(self, sums: FloatArray) -> FloatArray:
        """Return the coefficients on `basis` of the columns V with ``basis' V = sums``."""
        split = self.indicators.rank if self.indicators else 0
        on_dense = self.dense.root @ (self.dense.root.T @ sums[split:])
        if self.indicators is None:
            return on_dense
        return np.concatenate([self.indicators.solve(sums[:split]), on_dense])

    def form(self, left: Columns, right: Columns | None = None) -> FloatArray:
        """Return ``left' P right``; right defaults to left."""
        sums = self.basis.cross(left)
        return sums.T @ self.solve(sums if right is None else self.basis.cross(right))

    def entries(self, rows: slice, cols: slice) -> FloatArray:
        """Return a block of P."""
        dense = self.dense
        block = dense.columns[rows] @ dense.root @ dense.root.T @ dense.columns[cols].T
        if self.indicators is not None:
            block += self.indicators.entries(rows, cols)
        return block

    def take(self, rows: Rows, rank: int | None = None) -> "Projection":
        """Return the submatrix of P on some rows, without factoring again.

        It is itself a projection, of the given lower rank, if the rows left out have
        leverage 1. It cannot be `reweighted`.
        """
        subset = Projection(
            self.indicators.take(rows) if self.indicators else None,
            replace(self.dense, columns=self.dense.columns[rows], is_orthonormal=False),
            self.rank if rank is None else rank,
        )
        vars(subset)["leverage"] = self.leverage[rows]
        return subset

    def reweighted(self, weights: FloatArray) -> "Projection":
        """Return ``Z (Z' diag(weights) Z)^- Z'``, which offers all but `residuals` and `take`.

        Weights may be negative, but `NotPositiveDefinite` is raised unless the weighted Gram
        matrix is positive definite.
        """
        indicators = self.indicators.reweighted(weights) if self.indicators else None
        dense = self.dense
        if dense.rank:
            columns = dense.columns
            if indicators is not None:
                columns = columns - indicators @ kernels.scale_rows(columns, weights)
            gram = dense.root.T @ kernels.weighted_gram(columns, weights) @ dense.root
            root = dense.root @ kernels.invert_upper(kernels.cholesky(gram))
            dense = replace(dense, columns=columns, root=root, is_orthonormal=False)
        return Projection(indicators, dense, self.rank)


def _sums_of_squares(values: FloatArray) -> FloatArray:
    return np.array([column @ column for column in np.atleast_2d(values.T)])
