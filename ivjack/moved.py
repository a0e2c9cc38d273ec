"""Earlier import paths, which programs and the saved results of formats 1 to 3 still name."""

import sys
from pkgutil import resolve_name
from types import ModuleType

_IN_FORMULA = "coding expression from_arrays from_formula instruments recipe sample table values"
_IN_SEMIPARAMETRIC = (
    "average_derivative effects kernel_model kernel_moments kernel_regression many_covariates "
    "model smoothing"
)
MOVED = {
    **{f"design.{name}": f"formula.{name}" for name in _IN_FORMULA.split()},
    **{f"jel.{name}": f"semiparametric.{name}" for name in _IN_SEMIPARAMETRIC.split()},
    "design.formula": "formula.parsing",
    "design.variables_from_arrays": "formula.variables_from_arrays",
    "design.variables_from_formula": "formula.variables_from_formula",
    "jel.pseudo_values": "inference.pseudo_values",
    "jel.solver": "inference.el_solver",
    "models.choices": "studies.choices",
    "models.leave_one_out": "inference.leave_one_out",
    "results.base.BaseResultsWrapper": "results.base.BaseResults",
    "results.comparison": "studies.comparison",
    "results.iv.IVResultsWrapper": "results.iv.IVResults",
}


def keep_earlier_paths() -> None:
    _place("ivjack.jel", ModuleType("ivjack.jel"))
    for earlier, current in MOVED.items():
        _place(f"ivjack.{earlier}", resolve_name(f"ivjack.{current}"))


def _place(path: str, value: object) -> None:
    parent, _, name = path.rpartition(".")
    setattr(sys.modules[parent], name, value)
    if isinstance(value, ModuleType):
        sys.modules[path] = value
