"""Linear algebra only: projections that never form an n x n matrix."""

from ivjack.projection.columns import Columns
from ivjack.projection.complement import Complement
from ivjack.projection.kernels import NotPositiveDefinite, check_dense_size, scale_rows
from ivjack.projection.projection import Projection
from ivjack.projection.span import Span

__all__ = [
    "Columns",
    "Complement",
    "NotPositiveDefinite",
    "Projection",
    "Span",
    "check_dense_size",
    "scale_rows",
]
