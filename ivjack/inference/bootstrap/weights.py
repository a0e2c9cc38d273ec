"""The random weights of a wild bootstrap: one for each draw and unit, a row or a cluster."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ivjack._typing import FloatArray, IntArray
from ivjack.exceptions import check_choice, check_count

POINTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.array([-1, -1, -1, 1, 1, 1]) * np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]),
}


class WildWeights:
    """Draws that are made afresh, and alike, whenever they are needed.

    Attributes
    ----------
    is_complete : bool
        Whether ``reps`` sufficed to take every possible draw once.
    count : int
        The number of draws.
    """

    def __init__(self, units: int, reps: int, seed: int, kind: str) -> None:
        check_choice("weights", kind, POINTS)
        reps, self.seed = check_count("reps", reps), check_count("seed", seed, least=0)
        self.units, self.kind, self.points = units, kind, POINTS[kind]
        possible = len(self.points) ** min(units, 64)
        self.is_complete, self.count = possible <= reps, min(possible, reps)

    def blocks(self, size: int) -> Iterator[FloatArray]:
        """Yield the draws, ``size`` at a time. They do not depend on that size."""
        # numpy promises the raw stream for all its versions, unlike that of `Generator`.
        bits, base = np.random.PCG64(self.seed), len(self.points)
        for start in range(0, self.count, size):
            stop = min(start + size, self.count)
            if self.is_complete:
                digits = self._order[start:stop, None] // base ** np.arange(self.units) % base
                yield self.points[digits]
            else:
                words = bits.random_raw((stop - start, -(-self.units // 2)))
                halves = words.astype("<u8", copy=False).view("<u4")[:, : self.units]
                yield self.points[halves * np.int64(base) >> 32]

    @cached_property
    def _order(self) -> IntArray:
        """Of a complete list of draws: shuffled, so that its start is a fair sample too."""
        return np.random.default_rng(0).permutation(self.count)

    def __str__(self) -> str:
        draws = f"{self.count:,} draws of {self.kind.title()} weights"
        return f"all {draws}" if self.is_complete else f"{draws}, seed {self.seed}"
