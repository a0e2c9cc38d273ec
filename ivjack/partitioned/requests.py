"""The kinds of sum that a later pass can be asked for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivjack._typing import BoolArray, FloatArray, IntArray
from ivjack.formula.values import read_categorical
from ivjack.partitioned.digest import Digest
from ivjack.partitioned.keys import Keys, added
from ivjack.partitioned.parts import Locator, Part, Step, fingerprint
from ivjack.partitioned.reading import Evaluated, Reader
from ivjack.projection import scale_rows


@dataclass(frozen=True, eq=False)
class Request:
    """The sum over all blocks of rows of a step's value, which has a fixed shape."""

    step: Step
    shape: tuple[int, ...]

    @cached_property
    def key(self) -> bytes:
        return fingerprint((type(self).__name__, self.step, self.columns))

    @property
    def degree(self) -> float:
        return self.step.degree

    @property
    def columns(self) -> tuple[str, ...]:
        """What it reads beside the formula's columns."""
        return self.step.columns

    def stand_in(self) -> Any:
        """Return something of the answer's form, for a rehearsal."""
        return np.zeros(self.shape)

    def start(self, rows: Evaluated | None) -> Any:
        return np.zeros(self.shape)

    def add(self, total: Any, part: Part) -> None:
        total += self.step.on(part)

    def finish(self, total: Any, rows: Evaluated | None) -> Any:
        return total

    def merge(self, first: Any, second: Any) -> Any:
        return first + second


class Largest(Request):
    """The largest value of a column."""

    @property
    def degree(self) -> float:
        return np.inf if self.step.degree else 0

    def start(self, rows: Evaluated | None) -> FloatArray:
        return np.full((), -np.inf)

    def add(self, total: FloatArray, part: Part) -> None:
        np.maximum(total, self.step.on(part).max(), out=total)

    def merge(self, first: FloatArray, second: FloatArray) -> FloatArray:
        return np.maximum(first, second)


def _add_at(total: FloatArray, places: IntArray, values: FloatArray) -> None:
    for target, column in zip(total, values.T, strict=True):
        np.add.at(target, places, column)


class ByCell(Request):
    """The weighted sums of some columns by cell, and then along each direction of deviation."""

    @property
    def degree(self) -> float:
        return self.step.degree + 1

    def start(self, rows: Evaluated | None) -> FloatArray:
        return np.zeros(self.shape, order="F")

    def add(self, total: FloatArray, part: Part) -> None:
        values = scale_rows(part.counted(self.step.on(part)), part.scale)
        _add_at(total.T, part.cell, values)
        total[-part.deviations.shape[1] :] += part.deviations.T @ values


class ClusterSums(NamedTuple):
    keys: Keys
    sums: FloatArray
    """One column for each cluster."""


def cluster_keys(frame: pd.DataFrame, names: Sequence[str]) -> Keys:
    factors = [read_categorical(frame[name], name, sort=False) for name in names]
    for name, factor in zip(names, factors, strict=True):
        if (factor.codes < 0).any():
            raise ValueError(
                f"The cluster variable {name!r} is missing in some used rows. Fill in the labels, "
                "or drop those rows."
            )
    return Keys.of(factors, len(frame))


@dataclass(frozen=True, eq=False)
class ByCluster(Request):
    """The sums of some columns within the combinations of the named columns' labels."""

    names: tuple[str, ...]

    @property
    def degree(self) -> float:
        return np.inf

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.names, *self.step.columns)

    def stand_in(self) -> ClusterSums:
        return ClusterSums(Keys((), (), 2), np.ones((*self.shape, 2)))

    def start(self, rows: Evaluated | None) -> tuple[ClusterSums, IntArray]:
        assert rows is not None
        keys, cluster = cluster_keys(rows.frame, self.names).distinct()
        return ClusterSums(keys, np.zeros((*self.shape, keys.count))), cluster

    def add(self, total: tuple[ClusterSums, IntArray], part: Part) -> None:
        _add_at(total[0].sums, total[1][part.rows], self.step.on(part))

    def finish(self, total: tuple[ClusterSums, IntArray], rows: Evaluated | None) -> ClusterSums:
        return total[0]

    def merge(self, first: ClusterSums, second: ClusterSums) -> ClusterSums:
        keys, own, others = first.keys.union(second.keys)
        return ClusterSums(keys, added(keys.count, (own, first.sums), (others, second.sums)))


class DigestWhere(Request):
    """The `Digest` of the rows in which the step is true."""

    @property
    def degree(self) -> float:
        return np.inf

    def start(self, rows: Evaluated | None) -> list[BoolArray]:
        return []

    def add(self, total: list[BoolArray], part: Part) -> None:
        total.append(self.step.on(part))

    def finish(self, total: list[BoolArray], rows: Evaluated | None) -> Digest | None:
        kept = np.flatnonzero(np.concatenate(total))
        return Digest.of(rows.take(kept)) if rows and len(kept) else None

    def merge(self, first: Digest | None, second: Digest | None) -> Digest | None:
        return first.merge(second) if first and second else first or second


def answers(
    requests: Sequence[Request], parts: Iterable[Part], rows: Evaluated | None
) -> list[Any]:
    totals = [each.start(rows) for each in requests]
    for part in parts:
        for request, total in zip(requests, totals, strict=True):
            request.add(total, part)
    return [each.finish(total, rows) for each, total in zip(requests, totals, strict=True)]


class Filter(NamedTuple):
    """Keeps the rows in which a step of an earlier sample is true."""

    locator: Locator
    step: Step

    def apply(self, rows: Evaluated) -> Evaluated | None:
        parts = self.locator.of_rows(rows, self.step.width)
        kept = np.flatnonzero(np.concatenate([*map(self.step.on, parts)]))
        return rows.take(kept) if len(kept) else None


class Answers(NamedTuple):
    nobs: int
    values: list[Any]


@dataclass(frozen=True)
class LaterPass:
    reader: Reader
    filter: Filter | None
    locator: Locator
    requests: Sequence[Request]

    @cached_property
    def full_reader(self) -> Reader:
        further = dict.fromkeys(name for each in self.requests for name in each.columns)
        return replace(self.reader, further=tuple(further))

    def on(self, partition: pd.DataFrame) -> Answers | None:
        rows = self.full_reader.read(partition).rows
        if rows and self.filter:
            rows = self.filter.apply(rows)
        if rows is None:
            return None
        parts = self.locator.of_rows(rows, max(each.step.width for each in self.requests))
        return Answers(rows.keys.count, answers(self.requests, parts, rows))

    def merge(self, first: Answers | None, second: Answers | None) -> Answers | None:
        if first is None or second is None:
            return first or second
        pairs = zip(self.requests, first.values, second.values, strict=True)
        return Answers(first.nobs + second.nobs, [each.merge(a, b) for each, a, b in pairs])
