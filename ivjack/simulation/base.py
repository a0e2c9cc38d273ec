"""What every simulation design offers."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from ivjack.design import Design, Regression
from ivjack.formula import variables_from_formula


class Draw(NamedTuple):
    """One simulated data set. It unpacks as ``data, formula, truth``."""

    data: pd.DataFrame
    formula: str
    truth: float


class SimulationDesign:
    """A process that generates data. ``design.draw(seed)`` gives one data set."""

    truth: float
    formula_names: ClassVar[Mapping[str, Any]] = {}
    """The functions and constants in the formula; `monte_carlo` takes them from its caller."""

    @property
    def default_estimators(self) -> Any:
        """What `monte_carlo` runs unless it is told; None stands for the list of `compare`."""
        return None

    def draw(self, seed: Any = None) -> Draw:
        """Return a data frame, its formula and the true coefficient."""
        raise NotImplementedError

    def prepare(self, seed: Any) -> Regression:
        """Return the same draw, ready for estimators to share."""
        data, formula, _ = self.draw(seed)
        return Design(variables_from_formula(formula, data, eval_env=self.formula_names)).check()
