"""Newton's method for small, smooth objectives that need not be convex."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ivjack._typing import FloatArray


class Point(Protocol):
    """An objective at one point. Its value is infinite where it is not defined."""

    position: FloatArray
    value: float

    def derivatives(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return directions of natural length as columns, and the gradient and Hessian in them."""


@dataclass(frozen=True)
class Minimum:
    position: FloatArray
    value: float
    converged: bool


def minimise(
    evaluate: Callable[[FloatArray], Point],
    point: Point,
    most_steps: int = 200,
    known: Sequence[Minimum] = (),
) -> Minimum:
    """Descend from a point to a local minimum, or until it plainly heads for a known one."""
    for _ in range(most_steps):
        directions, gradient, hessian = point.derivatives()
        if not (np.isfinite(hessian).all() and hessian.any()):
            break
        curvatures, axes = np.linalg.eigh(hessian)
        # Taking the curvatures' sizes turns a step towards a saddle into one away from it.
        sizes = np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max())
        step = -axes @ (axes.T @ gradient / sizes)
        length = np.linalg.norm(step)
        if length < 1e-7 and curvatures[0] > 0:
            return Minimum(point.position + directions @ step, point.value, True)
        for minimum in known if curvatures[0] > 0 else ():
            miss = np.linalg.norm(point.position + directions @ step - minimum.position)
            if minimum.converged and minimum.value <= point.value and miss < min(1e-3, length / 5):
                return minimum
        step *= min(1.0, 0.5 / length) if length else 1.0
        rounding = 1e-11 * np.abs(curvatures).max() if length < 1e-4 else 0.0
        for _ in range(30):
            trial = evaluate(point.position + directions @ step)
            if trial.value < point.value + 1e-4 * gradient @ step + rounding:
                break
            step /= 2
        else:
            break
        point = trial
    return Minimum(point.position, point.value, False)
