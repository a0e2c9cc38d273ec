"""Where the entries of a sparse matrix lie in the fronts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ivjack._typing import FloatArray, IntArray, Matrix
from ivjack.projection.frontal.fronts import Fronts


class Entries:
    """Listed entries of a matrix whose rows and columns have fronts on one tree.

    An entry belongs to the first front that eliminates its row or its column. It may be listed
    more than once, and is then the sum.
    """

    def __init__(self, left: Fronts, right: Fronts, rows: IntArray, cols: IntArray) -> None:
        self.count = len(rows)
        self._shapes = list(zip(left.sizes.tolist(), right.sizes.tolist(), strict=True))
        front = np.minimum(left.owner[rows], right.owner[cols])
        slots = left.places(front, rows) * right.sizes.astype(np.int32)[front]
        slots += right.places(front, cols)
        # numpy sorts 16-bit numbers by radix.
        order = np.argsort(front.astype(np.min_scalar_type(len(self._shapes))), kind="stable")
        ends = np.cumsum(np.bincount(front, minlength=len(self._shapes))).tolist()
        slots, parts = slots[order], [slice(*each) for each in pairwise([0, *ends])]
        self.chosen = [order[part] for part in parts]
        """The entries of each front, by their place in the list."""
        self._slots = [slots[part] for part in parts]

    def scatter(self, front: int, values: FloatArray) -> FloatArray:
        """Return a front's matrix, given the values of its ``chosen`` entries."""
        height, width = self._shapes[front]
        sums = np.bincount(self._slots[front], values, height * width)
        return sums.astype(float, copy=False).reshape(height, width)

    def gather(self, front: int, matrix: FloatArray, values: FloatArray) -> None:
        """Copy a front's entries from its matrix into the list of all."""
        values[self.chosen[front]] = matrix.take(self._slots[front])


class RowPairs(NamedTuple):
    """Each stored entry of one CSR matrix, with each in the same row of another."""

    rows: IntArray
    first: IntArray
    second: IntArray

    @classmethod
    def of(cls, left: Matrix, right: Matrix) -> "RowPairs":
        own, other = np.diff(left.indptr), np.diff(right.indptr)
        index: type[np.integer] = np.int32 if own @ other.astype(np.int64) < 2**31 else np.int64
        rows = np.arange(len(own), dtype=index).repeat(own)
        repeats = other[rows]
        first = np.arange(len(rows), dtype=index).repeat(repeats)
        shifts = right.indptr[rows] - (np.cumsum(repeats, dtype=index) - repeats)
        second = np.arange(len(first), dtype=index)
        second += shifts.repeat(repeats)
        return cls(rows.repeat(repeats), first, second)
