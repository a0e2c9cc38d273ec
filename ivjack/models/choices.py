"""Lists of estimators, as `compare` and `monte_carlo` take them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ivjack.design import Design
from ivjack.exceptions import check_choice, check_keywords
from ivjack.models.base import FIT_OPTIONS, IVModel

DEFAULT = ("ols", "tsls", "liml", "fuller", "jn2sls", "jive", "ujive", "hful")
_ALIASES: dict[str, tuple[str, dict[str, Any]]] = {
    "ols": ("kclass", {"kappa": 0}),
    "2sls": ("tsls", {}),
    "jive1": ("jive", {"variant": 1}),
    "jive2": ("jive", {"variant": 2}),
}


@dataclass(frozen=True)
class Choice:
    """An estimator with its options."""

    kind: type[IVModel]
    options: dict[str, Any]
    fit_options: dict[str, Any]

    def model(self, design: Design) -> IVModel:
        return self.kind.from_design(design, **self.options)


def read_choices(estimators: Any) -> dict[str, Choice]:
    """Read names, classes, functions, or pairs of those and options; a dict gives labels too."""
    estimators = DEFAULT if estimators is None else estimators
    if isinstance(estimators, Mapping):
        choices = {str(label): _read(each)[1] for label, each in estimators.items()}
    else:
        many = isinstance(estimators, list | tuple) and not _is_pair(estimators)
        choices = dict(map(_read, estimators if many else [estimators]))
    if not choices:
        raise ValueError('estimators is empty; give names such as ["tsls", "hful"].')
    return choices


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[1], Mapping)


def _read(entry: Any) -> tuple[str, Choice]:
    estimator, given = entry if _is_pair(entry) else (entry, {})
    if isinstance(estimator, type) and issubclass(estimator, IVModel):
        name, kind, implied = estimator.key, estimator, {}
    else:
        name = str(getattr(estimator, "__name__", estimator)).lower()
        check_choice("estimator", name, [*IVModel.estimators, *_ALIASES])
        key, implied = _ALIASES.get(name, (name, {}))
        kind = IVModel.estimators[key]
    check_keywords(given, [*(option.name for option in kind.own_options()), *FIT_OPTIONS])
    options = {**implied, **{k: v for k, v in given.items() if k not in FIT_OPTIONS}}
    label = {"tsls": "2SLS", "kclass": "k-class", "fuller": "Fuller", "nagar": "Nagar"}.get(
        name, name.upper()
    )
    if shown := [f"{k}={v}" for k, v in given.items() if isinstance(v, str | int | float)]:
        label += f" ({', '.join(shown)})"
    return label, Choice(kind, options, {k: v for k, v in given.items() if k in FIT_OPTIONS})
