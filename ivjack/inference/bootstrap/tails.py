"""From the draws' statistics to a p-value."""

from dataclasses import dataclass

import numpy as np

from ivjack._typing import BoolArray, FloatArray, IntArray

TIE = 1e-8
"""Statistics that differ by less, relatively, are equal but for rounding."""


@dataclass(frozen=True)
class Tails:
    """The upper tail of so many draws, or with a ``count`` of 2 the smaller of both, doubled."""

    count: int
    draws: int

    def marks(self, drawn: FloatArray, observed: float, unit: float = 1.0) -> BoolArray:
        """Mark the draws that tie with the sample, and in one further row those in each tail.

        A draw without a statistic is in every tail, so that it never causes a rejection.
        """
        gaps, slack = drawn - observed, TIE * (abs(observed) + unit)
        return np.array([np.abs(gaps) <= slack, ~(gaps <= slack), ~(gaps >= -slack)])[
            : 1 + self.count
        ]

    def hits(self, counts: IntArray) -> int:
        """Return the draws in the smaller tail, given the sums of the `marks`.

        Ties are not counted, but they are a floor: an outcome is no rarer than the draws that
        repeat it. Without that, four clusters would give p = 0 once in eight times.
        """
        return int(max(counts[1:].min(), counts[0], 1))

    def pvalue(self, counts: IntArray) -> float:
        return min(1.0, self.count * self.hits(counts) / self.draws)

    def least(self, marks: BoolArray) -> float:
        """Return the least p-value that these draws allow."""
        return self.pvalue(np.array([marks[0].sum(), 0]))
