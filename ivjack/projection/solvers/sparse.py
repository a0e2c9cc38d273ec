"""The sparse solver: an exact factor of ``X'X``, in an order that keeps it sparse."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ivjack._typing import FloatArray, IntArray, Matrix
from ivjack.projection.cells import Cells
from ivjack.projection.frontal import Entries, Factor, Fronts, RowPairs, sandwich
from ivjack.projection.frontal.pivoting import RankFinder
from ivjack.projection.indicators import RANK_TOLERANCE, Indicators


class GramTerms(NamedTuple):
    """The terms of ``X1' diag(mass) X2``: a cell, the product of two of its values, and where."""

    cell: IntArray
    products: FloatArray
    entries: Entries

    @classmethod
    def of(cls, first: Matrix, second: Matrix, left: Fronts, right: Fronts) -> "GramTerms":
        pairs = RowPairs.of(first, second)
        entries = Entries(left, right, first.indices[pairs.first], second.indices[pairs.second])
        return cls(pairs.rows, first.data[pairs.first] * second.data[pairs.second], entries)

    def terms(self, mass: FloatArray) -> FloatArray:
        return self.products * mass[self.cell]

    def forms(self, on_entries: FloatArray, cells: int) -> FloatArray:
        """Return the diagonal of ``X1 Z X2'``, given Z on the entries."""
        return np.bincount(self.cell, self.products * on_entries, cells).astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class SparseIndicators(Indicators):
    """Build it with `solving`."""

    kept: IntArray
    """Which columns of D and R make up X."""
    independent: Matrix
    pairs: GramTerms
    factor: Factor

    @classmethod
    def solving(cls, cells: Cells, kept: IntArray, columns: Matrix, fronts: Fronts) -> Self:
        """Factor the ``kept`` columns of D and R, which span the others, on their fronts."""
        pairs = GramTerms.of(columns, columns, fronts, fronts)
        finder = RankFinder(fronts, columns.power(2).T @ cells.cell_mass, RANK_TOLERANCE)
        factor = Factor(fronts, pairs.entries, pairs.terms(cells.cell_mass), finder)
        if finder.is_kept.all():
            return cells.extended(cls, kept=kept, independent=columns, pairs=pairs, factor=factor)
        del pairs, factor
        fewer = np.flatnonzero(finder.is_kept)
        return cls.solving(cells, kept[fewer], columns[:, fewer], fronts.select(fewer))

    def reweighted(self, weights: FloatArray) -> Self:
        mass = self.cell_sums(weights)
        factor = Factor(self.factor.fronts, self.pairs.entries, self.pairs.terms(mass))
        return replace(self, cell_mass=mass, factor=factor)

    @property
    def blocks(self) -> tuple[Matrix, ...]:
        return (self.independent,)

    @cached_property
    def columns(self) -> Matrix:
        return self.independent

    @property
    def positions(self) -> IntArray:
        return self.places[self.kept]

    @property
    def factor_entries(self) -> float:
        return self.factor.fronts.entries

    def solve(self, sums: FloatArray) -> FloatArray:
        return self.factor @ sums

    def leverage(self) -> FloatArray:
        return self._diagonal(self.factor.selected(self.pairs.entries))

    def squared_times(self, values: FloatArray) -> FloatArray:
        """Return the diagonal of ``P diag(values) P``."""
        terms = self.pairs.terms(self.cell_sums(values))
        return self._diagonal(sandwich(self.factor, self.pairs.entries, terms))

    def _diagonal(self, on_entries: FloatArray) -> FloatArray:
        return self.on_rows(self.pairs.forms(on_entries, len(self.cell_mass)))
