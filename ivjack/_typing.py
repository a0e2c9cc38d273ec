"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = Any
Matrix: TypeAlias = Any
"""A two-dimensional numpy array or scipy sparse array."""
Rows: TypeAlias = NDArray[Any] | slice
