"""A kernel regression at each row from the other rows, and again without any one of those."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ivjack._typing import FloatArray
from ivjack.results.saving import saved_as
from ivjack.semiparametric.smoothing import Smoother


def second_neighbour_distance(smoother: Smoother, members: FloatArray) -> FloatArray:
    """Return, as a share of the kernel's reach, how far each row is from its second neighbour
    in the worst group. The first may be the row that the jackknife leaves out."""
    scaled = smoother.points / (smoother.bandwidth * smoother.kernel.reach)
    norm = 2 if smoother.kernel.name == "gaussian" else np.inf
    worst = np.zeros(len(scaled))
    for is_member in members.T == 1:
        distances = KDTree(scaled[is_member]).query(scaled, k=[2, 3], p=norm)[0]
        worst = np.maximum(worst, np.where(is_member, distances[:, 1], distances[:, 0]))
    return worst


@saved_as("kernel regression")
class KernelRegression:
    """The Nadaraya-Watson regression within each of some groups, or its gradient.

    Each is a function of a few weighted sums, from which one row's terms can be subtracted.
    """

    def __init__(
        self, smoother: Smoother, outcome: FloatArray, members: FloatArray, derivative: bool
    ) -> None:
        self.smoother, self.members, self.derivative = smoother, members, derivative
        self.level = outcome.mean()
        self.outcome = outcome - self.level
        nobs, groups = members.shape
        parts = 1 + derivative * smoother.points.shape[1]
        # Sums by group, by weight or gradient, by 1 or y, and by row. Subtracting a row's
        # dominant neighbour would leave only rounding, so the sums without it are kept too.
        self.sums, self.rest = np.empty((2, groups, parts, 2, nobs))
        self.nearest = np.empty((groups, nobs), dtype=np.intp)
        for rows, weights, gradient in smoother.blocks(derivative):
            for group, is_member in enumerate(members.T):
                terms = np.array([weights, *gradient])
                terms *= is_member
                nearest = np.abs(terms[0]).argmax(axis=1)
                self.nearest[group, rows] = nearest
                self.sums[group, :, :, rows] = self._totals(terms)
                terms[:, np.arange(len(nearest)), nearest] = 0
                self.rest[group, :, :, rows] = self._totals(terms)

    def _totals(self, terms: FloatArray) -> FloatArray:
        return np.stack([terms.sum(axis=2), terms @ self.outcome], axis=1)

    def _from_sums(self, sums: FloatArray) -> FloatArray:
        """Return the regression as rows by groups, or its gradient as rows by regressors."""
        mean = sums[:, 0, 1] / sums[:, 0, 0]
        if self.derivative:
            return ((sums[0, 1:, 1] - mean * sums[0, 1:, 0]) / sums[0, 0, 0]).T
        return mean[0] + self.level if len(mean) == 1 else mean.T + self.level

    @property
    def fitted(self) -> FloatArray:
        return self._from_sums(self.sums)

    def without_each_row(self) -> Iterator[FloatArray]:
        """Yield the fit at every row, with row 0 left out, then row 1, and so on."""
        groups = self.members.argmax(axis=1)
        for rows, weights, gradient in self.smoother.blocks(self.derivative):
            # Seen from the other row, a weight is the same and its gradient changes sign.
            terms = np.stack([weights, *(-each for each in gradient)], axis=1)
            for row, own in zip(range(rows.start, rows.stop), terms, strict=True):
                group, sums = groups[row], self.sums.copy()
                sums[group, :, 0] -= own
                sums[group, :, 1] -= own * self.outcome[row]
                dominated = np.flatnonzero(self.nearest[group] == row)
                sums[group][..., dominated] = self.rest[group][..., dominated]
                yield self._from_sums(sums)
