"""Type aliases shared by the whole package."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

FloatArray: TypeAlias = NDArray[np.floating]
IntArray: TypeAlias = NDArray[np.integer]
BoolArray: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any
"""A two-dimensional numpy array or scipy sparse array; scipy has no types of its own."""
Rows: TypeAlias = IntArray | slice


class ForeignTable(Protocol):
    """A polars or pyarrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


class PartitionedTable(Protocol):
    def __dask_graph__(self) -> object: ...


class SparseMatrix(Protocol):
    def toarray(self) -> ArrayLike: ...


@runtime_checkable
class PatsyEnvironment(Protocol):
    @property
    def namespace(self) -> Mapping[str, object]: ...


Data: TypeAlias = (
    pd.DataFrame | ForeignTable | PartitionedTable | Mapping[str, object] | NDArray[np.void]
)
"""A pandas, polars, pyarrow or Dask table, a dict of arrays, or a record array."""
NewData: TypeAlias = Data | ArrayLike
Column: TypeAlias = str | ArrayLike | Sequence[object]
"""A column's name, or one value for each row."""
Groups: TypeAlias = Column | pd.DataFrame
Effects: TypeAlias = str | Sequence[str]
Missing: TypeAlias = Literal["drop", "raise", "none"]
Form: TypeAlias = Literal["published", "corrected"]
EvalEnv: TypeAlias = int | Mapping[str, object] | PatsyEnvironment
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
Start: TypeAlias = ArrayLike | Mapping[str, float]
Hypothesis: TypeAlias = str | ArrayLike | Sequence[object] | Mapping[str, float]
"""Text such as ``"x = 0"``, a matrix, or a matrix and its right side."""


class FitOptions(TypedDict, total=False):
    cov_type: str | None
    cov_kwds: Mapping[str, object] | None
    use_t: bool
