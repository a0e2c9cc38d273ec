"""The three solvers for the sparse part of a projection, and the choice between them."""

from ivjack.projection.solvers.choice import solved
from ivjack.projection.solvers.dense import DenseIndicators
from ivjack.projection.solvers.iterative import IterativeIndicators
from ivjack.projection.solvers.sparse import SparseIndicators

__all__ = ["DenseIndicators", "IterativeIndicators", "SparseIndicators", "solved"]
