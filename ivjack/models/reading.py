"""A formula and its data become a design, in memory or on Dask."""

from typing import Any

from ivjack._typing import Data
from ivjack.design import Design
from ivjack.formula import variables_from_formula
from ivjack.formula.values import is_partitioned
from ivjack.partitioned import design_from_formula


def read_design(formula: str, data: Data, **options: Any) -> Design:
    """Return the unchecked design of a table in memory, or of a Dask data frame."""
    if is_partitioned(data):
        return design_from_formula(formula, data, **options)
    return Design(variables_from_formula(formula, data, **options))
