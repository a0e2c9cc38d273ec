"""Predictions for new data, absorbed effects included."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivjack._typing import FloatArray, IntArray
from ivjack.design import Regression
from ivjack.design.recipe import NewRows, Recipe
from ivjack.design.values import read_matrix
from ivjack.exceptions import PredictionWarning, counted, listing, warn
from ivjack.projection import Columns, codes, scale_rows


@dataclass(frozen=True)
class Predictor:
    """What prediction needs of a fitted model. It does not grow with the number of rows."""

    recipe: Recipe | None
    regressors: list[str]
    places: IntArray
    """Which of the regressors have a coefficient."""
    effects: list[FloatArray]
    """For each absorbed effect and level: its value, and its part in a random combination that
    is zero on every row of the sample. Where a new row's parts do not cancel, the sample does not
    determine its sum of effects."""

    @classmethod
    def of(cls, design: Regression, params: FloatArray, fitted: FloatArray) -> "Predictor":
        effects = []
        if design.controls.absorbed is not None:
            effects = _level_effects(design, fitted - design.regressors() @ params)
        return cls(
            design.variables.recipe, design.names.regressors, np.sort(design.places), effects
        )

    def rows(self, exog: Any, transform: bool) -> NewRows:
        """Return the regressors that have a coefficient, for new data."""
        if transform and self.recipe is not None:
            new = self.recipe.build(exog)
        else:
            new = self._matrix_rows(exog)
        if new.regressors.width == len(self.places):
            return new
        chosen = new.regressors.combine(np.eye(len(self.regressors))[:, self.places])
        return NewRows(chosen, new.effects, new.complete, new.index)

    def sample_rows(self, design: Regression) -> NewRows:
        return NewRows(design.regressors(), [], slice(None), design.variables.rows.index)

    def _matrix_rows(self, exog: Any) -> NewRows:
        if self.effects:
            raise ValueError("To predict with absorbed effects, use a formula and a data frame.")
        if isinstance(exog, pd.DataFrame) and set(self.regressors) <= set(exog.columns):
            exog = exog[self.regressors]
        matrix = read_matrix(exog, "exog")
        if np.ndim(exog) == 1 and len(self.regressors) > 1:
            matrix, exog = matrix.T, None
        if matrix.shape[1] not in (len(self.regressors), len(self.places)):
            raise ValueError(
                f"exog needs the columns {listing(self.regressors)}; it has {matrix.shape[1]}."
            )
        index = (
            exog.index if isinstance(exog, pd.DataFrame | pd.Series) else pd.RangeIndex(len(matrix))
        )
        return NewRows(Columns.of(matrix), [], slice(None), index)

    def mean(self, new: NewRows, params: FloatArray) -> FloatArray:
        """Predict every new row; those with missing values get NaN."""
        values = new.regressors @ params
        if self.effects:
            sums = np.sum(
                [table[levels] for table, levels in zip(self.effects, new.effects, strict=True)],
                axis=0,
            )
            undetermined = ~(np.abs(sums[:, 1]) < 1e-6)
            values = np.where(undetermined, np.nan, values + sums[:, 0])
            if undetermined.any():
                warn(
                    f"The rows that were used do not determine the absorbed effects of "
                    f"{counted(int(undetermined.sum()), 'new row')}; their predictions are NaN.",
                    PredictionWarning,
                )
        return padded(values, new)


def padded(values: FloatArray, new: NewRows) -> FloatArray:
    full = np.full(len(new.index), np.nan)
    full[new.complete] = values
    return full


def _level_effects(design: Regression, total: FloatArray) -> list[FloatArray]:
    """Split each row's total of absorbed effects into one value per level."""
    assert design.controls.absorbed is not None and design.controls.absorbed.indicators is not None
    indicators, factors = design.controls.absorbed.indicators, design.variables.controls.absorbed
    recipe = design.variables.recipe
    counts = (
        [len(each) for each in recipe.effects.values()]
        if recipe
        else map(codes.count_levels, factors)
    )
    rng = np.random.default_rng(0)
    probes = [rng.normal(size=count) for count in counts]
    probed = np.sum([probe[factor] for probe, factor in zip(probes, factors, strict=True)], axis=0)

    used = [np.flatnonzero(np.bincount(factor)) for factor in factors]
    solution = np.zeros((sum(map(len, used)), 2))
    targets = scale_rows(np.column_stack([total, probed]), design.row_scale)
    solution[indicators.positions] = indicators.coefficients(targets)
    tables = []
    for probe, levels, part in zip(
        probes, used, np.split(solution, np.cumsum([*map(len, used)])[:-1]), strict=True
    ):
        table = np.full((len(probe), 2), np.nan)
        table[levels] = part
        table[:, 1] -= probe
        tables.append(table)
    return tables
