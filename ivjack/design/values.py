"""Evaluated factors: any column or expression becomes `Numeric` or `Categorical`."""

import re
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from ivjack._typing import BoolArray, FloatArray, IntArray, Rows
from ivjack.exceptions import counted, listing

_NUMBER_AS_TEXT = re.compile(r"\s*[-+$€£]?([.,]?\d)+\.?([eE][-+]?\d+)?\s*%?\s*")
_OBJECT_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_FULL_CONTRASTS = (patsy.Treatment, patsy.Sum, patsy.Poly, patsy.Helmert, patsy.Diff)


@dataclass(frozen=True)
class Numeric:
    values: FloatArray
    """One column or several; NaN where missing."""
    is_boolean: bool = False

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def missing(self) -> BoolArray:
        return np.isnan(self.values).any(axis=1)

    def take(self, rows: Rows) -> "Numeric":
        return replace(self, values=self.values[rows])

    def categorical(self) -> "Categorical":
        """Read True and False as two categories, as patsy does."""
        return Categorical((self.values[:, 0] != 0).astype(np.intp), [False, True])


@dataclass(frozen=True)
class Categorical:
    codes: IntArray
    """Positions in ``levels``; -1 where missing."""
    levels: list[Any]
    contrast: Any = None

    @property
    def width(self) -> int:
        return len(self.levels)

    @property
    def has_own_contrast(self) -> bool:
        """Whether the user's contrast may span less than one indicator per level does."""
        known = self.contrast is None or isinstance(self.contrast, _FULL_CONTRASTS)
        return not known and not any(self.contrast is each for each in _FULL_CONTRASTS)

    def missing(self) -> BoolArray:
        return self.codes < 0

    def take(self, rows: Rows) -> "Categorical":
        return replace(self, codes=self.codes[rows])

    def categorical(self) -> "Categorical":
        return self

    def without_unused_levels(self) -> "Categorical":
        used = np.zeros(len(self.levels), dtype=bool)
        used[self.codes] = True
        if used.all() or self.has_own_contrast:
            return self
        levels = [level for level, keep in zip(self.levels, used, strict=True) if keep]
        return Categorical((np.cumsum(used, dtype=np.int32) - 1)[self.codes], levels, self.contrast)

    def recoded(self, levels: list[Any], name: str) -> "Categorical":
        """Code the same values by other levels, and refuse a value that they lack."""
        places = {level: place for place, level in enumerate(levels)}
        mapping = np.array([places.get(level, -2) for level in self.levels] + [-1], dtype=np.int32)
        codes = mapping[self.codes]
        if (codes == -2).any():
            unseen = listing(repr(self.levels[code]) for code in np.unique(self.codes[codes == -2]))
            raise ValueError(
                f"{name} has the unseen level {unseen}. Its levels are "
                f"{listing(map(repr, levels))}; drop those rows or recode them."
            )
        return Categorical(codes, list(levels), self.contrast)


Value: TypeAlias = Numeric | Categorical


def read_value(raw: Any, name: str) -> Value:
    """Classify what a factor evaluated to."""
    if all(hasattr(raw, part) for part in ("data", "contrast", "levels")):  # patsy's C()
        value = replace(read_categorical(raw.data, name), contrast=raw.contrast)
        return value if raw.levels is None else value.recoded(list(raw.levels), name)
    if np.ndim(raw) == 2:
        return Numeric(read_matrix(raw, name))
    column = as_series(raw)
    if (numbers := numbers_in(column)) is not None:
        return Numeric(numbers[:, None], is_boolean(column))
    value = read_categorical(column, name)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _check_is_text(value.levels, name)
    return value


def read_categorical(raw: Any, name: str) -> Categorical:
    if np.ndim(raw) != 1:
        raise ValueError(f"{name} must be a single column to be categorical.")
    column = as_series(raw)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categorical(column.cat.codes.to_numpy(np.int32), column.cat.categories.tolist())
    try:
        codes, levels = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"The values of {name} cannot serve as categories: {error}.") from None
    return Categorical(codes, levels.tolist())


def read_matrix(raw: Any, name: str) -> FloatArray:
    """Return numbers as a two-dimensional float array, with NaN where they are missing."""
    if isinstance(raw, np.ma.MaskedArray):
        raw = np.ma.filled(raw.astype(float), np.nan)
    if hasattr(raw, "to_pandas"):
        raw = raw.to_pandas()
    if not isinstance(raw, pd.DataFrame | pd.Series):
        raw = np.asarray(raw)
        if raw.ndim not in (1, 2):
            raise ValueError(f"{name} must have one or two dimensions, not {raw.ndim}.")
        if raw.dtype.kind in "biuf":
            return (raw[:, None] if raw.ndim == 1 else raw).astype(float, copy=False)
    frame = pd.DataFrame(raw)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=float)
    columns = []
    for label, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if (numbers := numbers_in(column)) is None:
            raise TypeError(
                f"Column {label!r} of {name} holds {column.dtype} values, not numbers. Convert "
                "it with pd.to_numeric."
            )
        columns.append(numbers)
    return np.column_stack(columns)


def as_series(raw: Any) -> pd.Series:
    column = raw if isinstance(raw, pd.Series) else pd.Series(raw)
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's categories
        return column.astype(object).astype("category")
    return column


def numbers_in(column: pd.Series) -> FloatArray | None:
    """Return a copy of a column as floats, or None if it does not hold real numbers."""
    if column.dtype == object:
        if types.infer_dtype(column, skipna=True) not in _OBJECT_NUMBERS:
            return None
        return np.where(column.isna(), np.nan, column).astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype) or types.is_complex_dtype(column.dtype):
        return None
    if not (types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype)):
        return None
    if isinstance(column.dtype, np.dtype):
        return np.array(column.to_numpy(), dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def is_boolean(column: pd.Series) -> bool:
    return types.infer_dtype(column, skipna=True) == "boolean"


def check_finite(values: FloatArray, name: str) -> None:
    if infinite := int(np.isinf(values).reshape(len(values), -1).any(axis=1).sum()):
        raise ValueError(
            f"{name} is infinite in {counted(infinite, 'row')}. Drop those rows, or set the "
            "values to NaN."
        )


def _check_is_text(levels: list[Any], name: str) -> None:
    """Refuse to make categories, unasked, of what may have been meant as numbers."""
    sample = levels[:: len(levels) // 200 + 1]
    numbers = [level for level in sample if _NUMBER_AS_TEXT.fullmatch(str(level))]
    if 2 * len(numbers) > len(sample):
        raise ValueError(
            f"{name} holds numbers stored as text, such as {numbers[0]!r}. Convert it with "
            f"pd.to_numeric, or write C({name}) if they are categories."
        )
    if not any(isinstance(level, str | bytes) for level in sample):
        raise TypeError(
            f"{name} holds values of type {type(levels[0]).__name__}. Convert it to numbers, or "
            f"write C({name}) if they are categories."
        )
