"""Evaluate the Python code of a formula's factor, now and again for new data."""

import ast
import builtins
import functools
import importlib
import pickle
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ivjack._typing import Rows
from ivjack.design.table import Table
from ivjack.design.values import Value, as_series, is_boolean, numbers_in, read_value
from ivjack.exceptions import caller_frame, listing, unknown_name

_FALLBACKS = {"np": np, **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
_HANDLES_MISSING = {"fillna", "ffill", "bfill", "interpolate", "nan_to_num", "shift"}
_HANDLES_MISSING |= {"isna", "isnan", "isnull", "notna", "notnull", "isfinite"}
_ROW_BY_ROW = {"C", "I", "Q", "bs", "cc", "center", "cr", "scale", "standardize"}
_ROW_BY_ROW |= {"abs", "arcsinh", "exp", "log", "log10", "log1p", "power", "sqrt", "square"}


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use beside the data's columns."""
    if hasattr(eval_env, "namespace"):  # patsy.EvalEnvironment
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, int):
        raise TypeError("eval_env must be a stack depth, a dict or a patsy.EvalEnvironment.")
    if eval_env == -1:
        return {}
    frame = caller_frame()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(eq=False)
class Expression:
    """A factor's code, with what it needs to give the same answer on new data."""

    code: str
    columns: list[Any] = field(default_factory=list)
    """Names that hold one value per row."""
    constants: dict[str, Any] = field(default_factory=dict)
    """Other names: functions, modules and numbers."""
    learned: list[tuple[type, dict[str, Any]]] = field(default_factory=list)
    """The class and state of each stateful transform, such as ``bs``, in order of call."""

    @classmethod
    def bind(cls, code: str, table: Table, namespace: Mapping[str, Any]) -> "Expression":
        """Look up each name of the code: in the data, then at the caller, then in patsy."""
        expression = cls(code)
        nodes = list(ast.walk(_tree(code)))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        quoted = [name for node in nodes if (name := _quoted(node)) is not None]
        wanted = [(node.id, node in called) for node in names if node.id not in local | {"Q"}]
        if code.isidentifier():  # Python would normalise a name such as "µ"
            wanted = [(code, False)]
        for name, is_called in wanted + [(name, False) for name in quoted]:
            if name in table and not is_called:
                expression.columns.append(name)
                continue
            scopes = (namespace, _FALLBACKS, vars(builtins))
            found = [scope[name] for scope in scopes if name in scope]
            found = [each for each in found if callable(each) or not is_called]
            if found and _has_rows(found[0], len(table)):
                expression.columns.append(name)
            elif found and name != code:
                expression.constants[name] = found[0]
            elif is_called:
                raise ValueError(f"The function {name!r} in {code} is not defined; import it.")
            else:
                raise ValueError(unknown_name("column", name, table.names))
        return expression

    @property
    def is_stateful(self) -> bool:
        return any(map(_transform_class, self.constants.values()))

    @property
    def handles_missing(self) -> bool:
        """Whether the code deals with missing input itself, as ``x.fillna(0)`` does."""
        return bool(self._functions() & _HANDLES_MISSING)

    @property
    def is_row_by_row(self) -> bool:
        """Whether a row's value is a plain function of that row, unlike a lag or a group mean."""
        nodes = ast.walk(_tree(self.code))
        subscripts = any(isinstance(node, ast.Subscript) for node in nodes)
        return self._functions() <= _ROW_BY_ROW and not subscripts

    def inputs(self, table: Table, namespace: Mapping[str, Any], rows: Rows) -> dict[Any, Any]:
        """Return the named columns on some rows."""
        inputs = {}
        for name in self.columns:
            if name in table or not _has_rows(namespace.get(name), len(table)):
                column = table[name]
            elif np.ndim(column := namespace[name]) == 1:
                column = table.aligned(column, name)
            inputs[name] = (
                column.iloc[rows] if hasattr(column, "iloc") else np.asarray(column)[rows]
            )
        return inputs

    def evaluate(
        self, inputs: dict[Any, Any], namespace: Mapping[str, Any], nobs: int, learn: bool
    ) -> Value:
        """Run the code; stateful transforms learn from these rows, or repeat what they learned."""
        raw = inputs[self.code] if self.code in inputs else self._run(inputs, namespace, learn)
        data = raw.data if hasattr(raw, "contrast") else raw
        if np.ndim(data) not in (1, 2) or len(data) != nobs:
            raise ValueError(
                f"{self.code} must give one value for each of the {nobs:,} rows; its shape is "
                f"{np.shape(data)}."
            )
        return read_value(raw, self.code)

    def _run(self, inputs: dict[Any, Any], namespace: Mapping[str, Any], learn: bool) -> Any:
        if not self._only_selects():
            # Powers and products of integers would overflow without a word.
            as_float = "*" in self.code and "[" not in self.code and not self.code.startswith("C(")
            inputs = {name: _plain(column, as_float) for name, column in inputs.items()}
        if learn:
            self.learned = []
        pending = list(self.learned)
        scope = {name: self._constant(name, namespace) for name in self.constants}
        for name, value in scope.items():
            if kind := _transform_class(value):
                scope[name] = self._learner(kind) if learn else _repeater(pending)
        scope |= inputs
        scope["Q"] = scope.copy().__getitem__
        try:
            with np.errstate(all="ignore"):
                return eval(self.code, scope)
        except Exception as error:
            text = [name for name, column in inputs.items() if _holds_text(column)]
            hint = f" {listing(text)} holds text; convert it with pd.to_numeric." if text else ""
            raise ValueError(f"Cannot evaluate {self.code}: {error}.{hint}") from error

    def _learner(self, kind: type) -> Callable[..., Any]:
        def learn(*args: Any, **keywords: Any) -> Any:
            transform = kind()
            transform.memorize_chunk(*args, **keywords)
            transform.memorize_finish()
            # patsy's transforms refuse to be pickled, but their attributes do not.
            self.learned.append((kind, vars(transform)))
            return transform.transform(*args, **keywords)

        return learn

    def _constant(self, name: str, namespace: Mapping[str, Any]) -> Any:
        value = self.constants[name]
        return value.restore(name, namespace) if isinstance(value, Stored) else value

    def _functions(self) -> set[str]:
        calls = (node.func for node in ast.walk(_tree(self.code)) if isinstance(node, ast.Call))
        return {getattr(func, "id", None) or getattr(func, "attr", "") for func in calls}

    def _only_selects(self) -> bool:
        """Whether the code is ``name``, ``Q("name")`` or ``C(name, ...)``: no arithmetic."""
        node = _tree(self.code)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C" and node.args:
            node = node.args[0]
        return isinstance(node, ast.Name) or _quoted(node) is not None

    def __getstate__(self) -> dict[str, Any]:
        stored = {name: Stored.of(value) for name, value in self.constants.items()}
        return {**vars(self), "constants": stored}


@dataclass(frozen=True)
class Stored:
    """A name of the caller's, pickled apart so that results open where it is not defined."""

    module: str | None = None
    pickled: bytes | None = None

    @classmethod
    def of(cls, value: Any) -> "Stored":
        if isinstance(value, Stored):
            return value
        if isinstance(value, ModuleType):
            return cls(module=value.__name__)
        for name, known in _FALLBACKS.items():
            if value is known:
                return cls(module=f"patsy.builtins:{name}")
        try:
            return cls(pickled=pickle.dumps(value))
        except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
            return cls()

    def restore(self, name: str, namespace: Mapping[str, Any]) -> Any:
        try:
            if self.module is None:
                return pickle.loads(self.pickled or b"")
            module, _, attribute = self.module.partition(":")
            imported = importlib.import_module(module)
            return getattr(imported, attribute) if attribute else imported
        except (AttributeError, EOFError, ImportError):
            if name in namespace:
                return namespace[name]
            raise ValueError(
                f"The formula uses {name!r}, which could not be saved with the results. Define "
                "it before you call predict."
            ) from None


@functools.lru_cache(maxsize=4096)
def _tree(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _quoted(node: ast.AST) -> Any:
    """Return the name in ``Q("name")``, or None for any other node."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


def _transform_class(function: Any) -> Any:
    return getattr(function, "__patsy_stateful_transform__", None)


def _repeater(pending: list[tuple[type, dict[str, Any]]]) -> Callable[..., Any]:
    def repeat(*args: Any, **keywords: Any) -> Any:
        kind, state = pending.pop(0)
        transform = kind()
        vars(transform).update(state)
        return transform.transform(*args, **keywords)

    return repeat


def _has_rows(value: Any, nobs: int) -> bool:
    kinds = np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list
    return isinstance(value, kinds) and np.ndim(value) > 0 and len(value) == nobs


def _holds_text(column: Any) -> bool:
    return isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) == "string"


def _plain(column: Any, as_float: bool) -> Any:
    """Copy a column to 64-bit numpy numbers, so that arithmetic is the same for every dtype."""
    if not isinstance(column, pd.Series):
        return column.copy()
    column = as_series(column)
    numbers = numbers_in(column)
    if numbers is None:
        return column.copy()
    if is_boolean(column):
        return (
            pd.Series(numbers == 1, column.index)
            if not column.hasnans
            else column.astype("boolean")
        )
    if pd.api.types.is_integer_dtype(column.dtype) and not column.hasnans and not as_float:
        return column.astype(np.int64)
    return pd.Series(numbers, column.index, name=column.name)
