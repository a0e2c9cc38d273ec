"""The sparse part of a projection: indicators and other sparse columns.

Rows with equal codes form a *cell* and share their calculations. The factor with the most
levels, D, is eliminated exactly as group means. With R the other columns and m their group
means, the projection is ``D N^-1 D' + (R - D m) C (R - D m)'``, where N holds the groups'
masses and C inverts ``R'R - m' N m``. ``R - D m`` is never formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from ivjack._typing import FloatArray, IntArray, Matrix, Rows
from ivjack.projection import codes, kernels
from ivjack.projection.kernels import one_hot, scale_rows, to_dense
from ivjack.projection.span import Span

RANK_TOLERANCE = 1e-10
"""Share of its squared norm that a column must keep. One row that links two groups of a
million rows leaves 1e-6; rounding leaves about 1e-14."""


@dataclass(frozen=True, eq=False)
class Indicators:
    """A factored sparse column space. Build it with `Indicators.of`."""

    cell: IntArray
    """The cell of each row."""
    row_scale: FloatArray | None
    lead: Matrix
    """D, cells by groups. Cells are sorted by group. It has no column without a factor."""
    rest: Matrix
    """R, cells by independent columns."""
    cell_mass: FloatArray
    means: Matrix
    upper: FloatArray
    """Cholesky factor of the matrix that C inverts."""
    positions: IntArray
    """For each column of D and R, its place among the levels of all the span's factors."""

    @classmethod
    def of(cls, span: Span, row_scale: FloatArray | None) -> "Indicators":
        cell, lead, rest, positions = _cell_columns(span)
        mass = _cell_sums(cell, lead.shape[0], row_scale, None)
        _check_levels(rest.shape[1], copies=2.5)
        means, gram, sizes = _within_gram(lead, rest, mass)
        kept, upper = kernels.pivoted_cholesky(gram, sizes, RANK_TOLERANCE)
        groups = lead.shape[1]
        positions = np.concatenate([positions[:groups], positions[groups:][kept]])
        return cls(cell, row_scale, lead, rest[:, kept], mass, means[:, kept], upper, positions)

    def reweighted(self, weights: FloatArray) -> "Indicators":
        """Refactor the same columns with further row weights, which may be negative."""
        mass = self.cell_sums(weights)
        means, gram, _ = _within_gram(self.lead, self.rest, mass)
        return replace(self, cell_mass=mass, means=means, upper=kernels.cholesky(gram))

    def take(self, rows: Rows) -> "Indicators":
        scale = None if self.row_scale is None else self.row_scale[rows]
        subset = replace(self, cell=self.cell[rows], row_scale=scale)
        if "core" in vars(self):
            vars(subset)["core"] = self.core
        return subset

    @property
    def rank(self) -> int:
        return self.lead.shape[1] + self.rest.shape[1]

    @cached_property
    def spread(self) -> Matrix:
        """The rows by cells matrix that spreads cell values over rows."""
        return one_hot(self.cell, len(self.cell_mass), self.row_scale)

    @cached_property
    def group_mass(self) -> FloatArray:
        return self.lead.T @ self.cell_mass

    @cached_property
    def core(self) -> FloatArray:
        """C."""
        if len(self.upper) < 400:
            root = kernels.invert_upper(self.upper)
            return root @ root.T
        half = lapack.dpotri(self.upper.T, lower=1)[0].T
        half += np.triu(half, 1).T
        return half

    def cell_sums(self, values: FloatArray, rows: Rows = slice(None)) -> FloatArray:
        """Sum values, given on ``rows``, within cells, with the squared row scale."""
        scale = None if self.row_scale is None else self.row_scale[rows]
        return _cell_sums(self.cell[rows], len(self.cell_mass), scale, values)

    def basis(self) -> Matrix:
        """Return ``[D, R]`` with one row per row of the data."""
        return self.spread @ sparse.hstack([self.lead, self.rest], format="csr")

    def solve(self, sums: FloatArray) -> FloatArray:
        """Solve the normal equations, given ``basis()' V``."""
        groups = self.lead.shape[1]
        on_lead = scale_rows(sums[:groups], 1 / self.group_mass)
        if not len(self.upper):
            return on_lead
        within = sums[groups:] - self.means.T @ sums[:groups]
        if len(self.upper) < 400:
            on_rest = self.core @ within
        else:
            on_rest = cho_solve((self.upper.T, True), within, check_finite=False)
        return np.concatenate([on_lead - self.means @ on_rest, on_rest])

    def coefficients(self, values: FloatArray) -> FloatArray:
        """Return the least-squares coefficients of values on `basis`."""
        if values.ndim == 1:
            totals = np.bincount(self.cell, scale_rows(values, self.row_scale), len(self.cell_mass))
        else:
            totals = self.spread.T @ values
        return self.solve(np.concatenate([self.lead.T @ totals, self.rest.T @ totals]))

    def _by_cell(self, values: FloatArray) -> FloatArray:
        on_lead, on_rest = np.split(self.coefficients(values), [self.lead.shape[1]])
        return self.lead @ on_lead + self.rest @ on_rest

    def __matmul__(self, values: FloatArray) -> FloatArray:
        if values.ndim == 2 and not 0 < values.shape[1] <= 4:
            return self.spread @ self._by_cell(values)
        # A few long columns are fastest one at a time, and in column order.
        fitted = np.empty(values.shape, order="F")
        for column, target in zip(np.atleast_2d(values.T), np.atleast_2d(fitted.T), strict=True):
            self._by_cell(column).take(self.cell, out=target, mode="clip")
            if self.row_scale is not None:
                target *= self.row_scale
        return fitted

    def leverage(self) -> FloatArray:
        by_cell = self.lead @ (1 / self.group_mass)
        if len(self.upper):
            by_cell += kernels.row_forms(self.rest, self.core)
        if len(self.upper) and self.lead.shape[1]:
            cells = np.repeat(np.arange(len(by_cell)), np.diff(self.rest.indptr))
            groups = self.lead.indices[cells]
            products = kernels.product_entries(self.means, self.core, groups, self.rest.indices)
            with_mean = np.bincount(cells, products * self.rest.data, minlength=len(by_cell))
            # m' C m is the group's mean of r' C m.
            of_mean = self.lead.T @ (self.cell_mass * with_mean) / self.group_mass
            by_cell += self.lead @ of_mean - 2 * with_mean
        by_row = by_cell[self.cell]
        return by_row if self.row_scale is None else by_row * self.row_scale**2

    def entries(self, rows: slice, cols: slice) -> FloatArray:
        """Return a block of the projection."""
        left, right = self.spread[rows], self.spread[cols]
        lead_left, lead_right = left @ self.lead, right @ self.lead
        on_lead = scale_rows(lead_left.T, 1 / self.group_mass).toarray()
        if not len(self.upper):
            return (lead_right @ on_lead).T
        within = left @ self.rest - lead_left @ self.means
        on_rest = np.ascontiguousarray((within @ self.core).T)
        return (lead_right @ (on_lead - self.means @ on_rest) + right @ self.rest @ on_rest).T


def check_peak(span: Span, copies: float) -> None:
    """Refuse a span whose dense part would be too large, if so many copies are held at once."""
    levels = sorted(codes.count_levels(factor) for factor in span.factors)
    # This bound is cheap, but counts nested factors too.
    most = sum(levels[:-1]) + sum(block.shape[1] for block in span.sparse)
    if 8 * copies * most**2 > kernels.DENSE_LIMIT_GIB * 2**30:
        _check_levels(_cell_columns(span)[2].shape[1], copies)


def _check_levels(count: int, copies: float) -> None:
    kernels.check_dense_size(
        count, count, "all but the largest factor", kernels.FEWER_LEVELS, copies
    )


def _cell_sums(
    cell: IntArray, cells: int, scale: FloatArray | None, values: FloatArray | None
) -> FloatArray:
    if scale is not None:
        values = scale**2 if values is None else values * scale**2
    return np.bincount(cell, values, minlength=cells).astype(float, copy=False)


def _cell_columns(span: Span) -> tuple[IntArray, Matrix, Matrix, IntArray]:
    """Return each row's cell, then D and R by cell, and their columns' positions."""
    factors = [codes.compact(factor) for factor in span.factors]
    levels = [codes.count_levels(factor) for factor in factors]
    offsets = np.cumsum([0, *levels])
    order = sorted(range(len(factors)), key=lambda k: -levels[k])
    rows: IntArray
    if span.sparse:
        # Sparse columns differ from row to row, so each row is a cell.
        rows = np.argsort(factors[order[0]], kind="stable") if order else np.arange(span.nobs)
        cell = codes.representatives(rows)
    else:
        cell = factors[0] if len(order) == 1 else codes.cross([factors[k] for k in order])
        rows = codes.representatives(cell)

    needed: dict[int, IntArray] = {}
    for k in order:
        by_cell = factors[k][rows]
        if not any(codes.is_spanned(by_cell, finer) for finer in needed.values()):
            needed[k] = by_cell
    blocks = [one_hot(by_cell, levels[k]) for k, by_cell in needed.items()]
    nothing = sparse.csr_array((len(rows), 0))
    others = blocks[1:] + [sparse.csr_array(block)[rows] for block in span.sparse]
    rest = sparse.hstack(others, format="csr") if others else nothing
    positions = [offsets[k] + np.arange(levels[k]) for k in needed]
    positions.append(offsets[-1] + np.arange(sum(block.shape[1] for block in span.sparse)))
    return (
        cell.astype(np.intp, copy=False),
        blocks[0] if blocks else nothing,
        rest,
        np.concatenate(positions),
    )


def _within_gram(
    lead: Matrix, rest: Matrix, mass: FloatArray
) -> tuple[Matrix, FloatArray, FloatArray]:
    """Return m, ``R'R - m' N m`` and the diagonal of ``R'R``."""
    group_mass = lead.T @ mass
    if (group_mass <= 0).any():
        raise kernels.NotPositiveDefinite
    if not rest.shape[1]:
        return np.empty((lead.shape[1], 0)), np.empty((0, 0)), np.empty(0)
    weighted = scale_rows(rest, mass)
    totals = kernels.dense_if_full(lead.T @ weighted)
    means = scale_rows(totals, 1 / group_mass)
    raw = rest.T @ weighted
    return means, to_dense(raw - totals.T @ means), raw.diagonal()
