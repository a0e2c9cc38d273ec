"""The names of a model's rows and columns, in the form that statsmodels expects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivjack.design.table import RowSelection


@dataclass(frozen=True)
class Labels:
    """Stands in for statsmodels' ``ModelData`` as ``model.data``, without holding a matrix."""

    ynames: str
    xnames: list[str]
    terms: list[str]
    labelled: bool
    rows: RowSelection | None = None

    @property
    def param_names(self) -> list[str]:
        return self.xnames

    cov_names = param_names

    @property
    def row_labels(self) -> pd.Index | None:
        return None if self.rows is None else self.rows.index

    @property
    def frame(self) -> pd.DataFrame | None:
        return None if self.rows is None else self.rows.table.frame

    def without_rows(self) -> "Labels":
        return replace(self, rows=None)

    def wrap_output(self, values: Any, how: str = "columns", names: Any = None) -> Any:
        """Attach pandas labels to an array whose first axis is ``"columns"`` or ``"rows"``."""
        if not self.labelled or not np.ndim(values):
            return values
        if how == "cov":
            whole = np.shape(values) == (len(self.xnames),) * 2
            return pd.DataFrame(values, self.xnames, self.xnames, copy=True) if whole else values
        index = self.row_labels if how == "rows" else self.xnames
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index, copy=True)
