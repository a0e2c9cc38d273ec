"""The lower-case functions, which build and fit a model in one call, and `compare`."""

import inspect
from collections.abc import Callable
from typing import Any

from ivjack.design import Design
from ivjack.exceptions import check_choice, check_keywords, listing
from ivjack.formula import variables_from_formula
from ivjack.formula.from_formula import DATA_OPTIONS
from ivjack.models.base import FIT_OPTIONS, BaseModel
from ivjack.models.iv import IVModel
from ivjack.studies.choices import read_choices
from ivjack.studies.comparison import Comparison

_DEFAULTS = {"missing": "drop", "use_t": False}
_PARAMETERS = {
    "absorb": ("str, optional", 'Fixed effects, as in ``"a + b:c"``. They are not reported.'),
    "weights": ("str or array_like, optional", "Each row is multiplied by the root of its weight."),
    "subset": ("array_like or str, optional", "A mask, its column name, or index labels."),
    "missing": ('{"drop", "raise"}', "What to do with rows that have a missing value."),
    "eval_env": ("int, dict or EvalEnvironment, optional", "Where other names are looked up."),
    "cov_kwds": ("dict, optional", "``groups``, ``maxlags`` or ``use_correction``."),
    "use_t": ("bool", "Use Student's t and F in place of the normal and chi-squared."),
}


def function_for(model: type[BaseModel]) -> Callable[..., Any]:
    """Return ``from_formula(...).fit(...)`` as one function, with a signature and docs."""
    own = model.own_options()
    fit_options = [each for each in FIT_OPTIONS if each in inspect.signature(model.fit).parameters]
    shared = [*model.data_options, *fit_options]

    def function(formula: str, data: Any, **options: Any) -> Any:
        model.check_keywords(options, [*(option.name for option in own), *shared])
        for_fit = {each: options.pop(each) for each in fit_options if each in options}
        model.check_cov_type(for_fit.get("cov_type"))
        return model.from_formula(formula, data, **options).fit(**for_fit)

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = list(inspect.signature(function).parameters.values())[:2]
    parameters += [option.replace(kind=keyword) for option in own]
    parameters += [inspect.Parameter(each, keyword, default=_DEFAULTS.get(each)) for each in shared]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__name__ = function.__qualname__ = model.key
    function.__module__ = "ivjack"

    choices = ", ".join(f'"{each}"' for each in model.cov_types)
    described = {
        **_PARAMETERS,
        "cov_type": (f"{{{choices}}}, optional", "The first is the default."),
    }
    lines = [
        f"Fit {model.title} from a formula; `{model.__name__}` describes the estimator.\n",
        "Parameters\n----------",
        f'formula : str\n    Such as ``"{model.example}"``.',
        "data : DataFrame, polars or pyarrow table, or dict of arrays",
        *(f"{option.name}\n    See `{model.__name__}`." for option in own),
        *("{} : {}\n    {}".format(each, *described[each]) for each in shared),
    ]
    function.__doc__ = "\n".join(lines)
    return function


def compare(formula: str, data: Any, estimators: Any = None, **options: Any) -> Comparison:
    """Fit several estimators on one sample and one factorisation.

    If one of them drops rows for lack of a leave-out fit, all do.

    Parameters
    ----------
    formula : str
    data : DataFrame, polars or pyarrow table, or dict of arrays
    estimators : list or dict, optional
        Names such as ``"liml"``, classes, or pairs such as ``("fuller", {"c": 4})``; a dict
        labels them. By default OLS, 2SLS, LIML, Fuller, JN2SLS, JIVE, UJIVE and HFUL.
    **options
        ``absorb``, ``weights``, ``subset``, ``missing``, ``eval_env``, ``cov_type``, ``cov_kwds``
        and ``use_t``. With a ``cov_type``, the default list keeps the estimators that have it.

    Returns
    -------
    Comparison
    """
    check_keywords(options, [*DATA_OPTIONS, *FIT_OPTIONS])
    for_fit = {name: options.pop(name) for name in FIT_OPTIONS if name in options}
    choices, notes = read_choices(estimators, IVModel.estimators), []
    if estimators is None and (cov_type := for_fit.get("cov_type")):
        check_choice(
            "cov_type", cov_type, {t for each in choices.values() for t in each.kind.cov_types}
        )
        lacking = [label for label, each in choices.items() if cov_type not in each.kind.cov_types]
        choices = {label: each for label, each in choices.items() if label not in lacking}
        if lacking:
            notes.append(f"Left out, for lack of a {cov_type!r} covariance: {listing(lacking)}.")

    kinds: list[type[IVModel]] = [choice.kind for choice in choices.values()]
    unasked = all(kind.takes_absorb for kind in kinds)
    variables = variables_from_formula(formula, data, absorb_unasked=unasked, **options)
    design = Design(variables).check()
    settled = None
    while design is not settled:  # what one estimator's clusters drop, another may need
        settled = design
        for choice in choices.values():
            design = choice.model(design).design
    results = {}
    for label, choice in choices.items():
        shared = {"use_t": for_fit.get("use_t")} if "cov_type" in choice.fit_options else for_fit
        results[label] = choice.model(design).fit(**{**shared, **choice.fit_options})
    return Comparison(results, notes)
