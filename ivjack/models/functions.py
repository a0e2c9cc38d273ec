"""What the lower-case functions share. Each stands beside its class, with its own signature."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import ParamSpec, Protocol, TypeVar

from ivjack.models.base import FIT_OPTIONS, BaseModel

Arguments = ParamSpec("Arguments")
Results = TypeVar("Results", covariant=True)

_SHARED = """
data : DataFrame, polars or pyarrow table, or dict of arrays
    It is never changed.{dask}
absorb : str or list of str, optional
    Fixed effects, as in ``"a + b:c + unit[t]"``. They are not reported.
weights : str or array_like, optional
    Each row is multiplied by the root of its weight.
subset : array_like or str, optional
    A mask, its column name, or index labels.
missing : {"drop", "raise"}
    What to do with rows that have a missing value.
eval_env : int, dict or EvalEnvironment, optional
    Where other names are looked up.
cov_kwds : dict, optional
    ``groups``, ``maxlags``, ``use_correction``, ``count_nested`` or ``dfadjust``.
use_t : bool
    Use Student's t and F in place of the normal and chi-squared.
"""


class Fittable(Protocol[Results]):
    def fit(self) -> Results: ...


def fit_formula(
    build: Callable[..., Fittable[Results]], arguments: Mapping[str, object]
) -> Results:
    """Share a function's arguments between a model's ``from_formula`` and its ``fit``."""
    for_model = {name: each for name, each in arguments.items() if name not in FIT_OPTIONS}
    for_fit = {name: each for name, each in arguments.items() if name in FIT_OPTIONS}
    return build(**for_model).fit(**for_fit)


def fits(
    model: type[BaseModel],
) -> Callable[[Callable[Arguments, Results]], Callable[Arguments, Results]]:
    """Give a model's function the rest of its docstring, and errors that name the remedy."""

    def decorate(function: Callable[Arguments, Results]) -> Callable[Arguments, Results]:
        signature = inspect.signature(function)
        options = list(signature.parameters)[2:]

        @functools.wraps(function)
        def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Results:
            model.check_keywords([k for k in keywords if k not in ("formula", "data")], options)
            model.check_cov_type(keywords.get("cov_type"))
            return function(*args, **keywords)

        checked.__doc__ = f"{function.__doc__}\n\n{_sections(model, signature)}"
        return checked

    return decorate


def _sections(model: type[BaseModel], signature: inspect.Signature) -> str:
    """Describe the estimator's own options in the words of its class, or of the class's bases."""
    choices = ", ".join(f'"{each}"' for each in model.cov_types)
    texts = [
        f'formula : str\n    Such as ``"{model.example}"``.',
        f"cov_type : {{{choices}}}, optional\n    The first is the default.",
        _SHARED.replace("{dask}", " It may be a Dask data frame." * model.takes_partitions),
        *(inspect.cleandoc(each.__doc__ or "") for each in model.__mro__),
    ]
    text = "\n".join(texts)

    def entry(name: str) -> str:
        found = re.search(rf"^{name} : .*(\n    .*)*", text, re.MULTILINE)
        return found[0] if found else f"{name}\n    See `{model.__name__}`."

    returned = getattr(signature.return_annotation, "__name__", signature.return_annotation)
    sections = {
        "Parameters": "\n".join(map(entry, signature.parameters)),
        "Returns": returned,
        "See Also": f"{model.__name__} : The estimator's formula and sources.",
    }
    return "\n\n".join(f"{name}\n{'-' * len(name)}\n{body}" for name, body in sections.items())
