"""What tests and their inversions return."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

from scipy import special, stats


@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of a statistical test.

    Attributes
    ----------
    name : str
    null : str
        The null hypothesis, in words.
    statistic, pvalue : float
        NaN if the test does not apply.
    df : float, pair of floats or None
        Degrees of freedom of the reference distribution.
    distribution : str
    assumes : str
        What the p-value takes for granted.
    critical_value : float or None
        The customary threshold, for tests of instrument strength and for tF at 5%.
    critical_values : dict or None
        The thresholds above which instruments are strong, at the 5% level. For ``"effective_f"``
        the keys are the tolerated bias, such as ``0.1``; for ``"cragg_donald"`` they are such as
        ``("bias", 0.1)`` and ``("size", 0.1)``.
    reason : str or None
        Why the test does not apply; None if it does.
    form : {"published", "corrected"} or None
        Which form of a jackknife test this is.
    method : str or None
        The method that ``"auto"`` chose.
    remark : str
        More on the method, such as why ``"auto"`` chose it.
    """

    __test__ = False  # not a test for pytest to collect

    name: str
    null: str
    statistic: float = math.nan
    pvalue: float = math.nan
    df: float | tuple[float, float] | None = None
    distribution: str = ""
    assumes: str = ""
    critical_value: float | None = None
    reason: str | None = None
    form: str | None = None
    method: str | None = None
    remark: str = ""
    critical_values: Mapping[float, float] | Mapping[tuple[str, float], float] | None = field(
        default=None, hash=False
    )

    @classmethod
    def chi2(cls, name: str, null: str, statistic: float, df: int, assumes: str) -> "TestResult":
        pvalue = float(special.chdtrc(df, max(statistic, 0.0)))
        return cls(name, null, float(statistic), pvalue, df, f"chi2({df})", assumes)

    @classmethod
    def f(
        cls, name: str, null: str, statistic: float, df: int, df_denom: float | None, assumes: str
    ) -> "TestResult":
        """Refer to F, or without ``df_denom`` to its limit, chi2 divided by its degrees."""
        if df_denom is None:
            pvalue = float(special.chdtrc(df, df * max(statistic, 0.0)))
            return cls(name, null, float(statistic), pvalue, df, f"chi2({df}) / {df}", assumes)
        pvalue = float(special.fdtrc(df, df_denom, max(statistic, 0.0)))
        label = f"F({df}, {round(df_denom, 2)})"
        return cls(name, null, float(statistic), pvalue, (df, df_denom), label, assumes)

    def in_form(self, form: str) -> "TestResult":
        return replace(self, name=f"{self.name}, {form} form", form=form)

    def _threshold_rows(self) -> dict[str, str]:
        cells: dict[str, list[str]] = {}
        for key, value in (self.critical_values or {}).items():
            harm, most = key if isinstance(key, tuple) else ("bias", key)
            cells.setdefault(f"By {harm}", []).append(f"{value:.2f} for {most:.0%}")
        return {harm: ", ".join(each) for harm, each in cells.items()}

    def __repr__(self) -> str:
        rows = {"Null": self.null}
        if self.reason is not None:
            rows["Not applicable"] = self.reason
        else:
            rows["Statistic"] = f"{self.statistic:.4f}"
            rows["P-value"] = f"{self.pvalue:.4f}  from {self.distribution}"
            if self.critical_value is not None:
                rows["Threshold"] = f"{self.critical_value:.2f}"
            rows |= self._threshold_rows()
            rows["Assumes"] = self.assumes
        if self.remark:
            rows["Method"] = self.remark
        width = max(map(len, rows)) + 4
        lines = (
            textwrap.fill(
                text, 88, initial_indent=f"  {key}:".ljust(width), subsequent_indent=" " * width
            )
            for key, text in rows.items()
        )
        return "\n".join([self.name, *lines])


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values that a test does not reject. Use ``value in conf_set`` to ask about one.

    Attributes
    ----------
    intervals : list of (low, high)
        Disjoint and ascending. The list may be empty, and end points may be infinite.
    alpha : float
    method : str
        For ``"auto"``, the method that it chose.
    name : str
        The coefficient.
    remark : str
        Which form of the test was used, or why it was chosen.
    """

    intervals: list[tuple[float, float]]
    alpha: float
    method: str
    name: str
    remark: str = ""

    @property
    def is_bounded(self) -> bool:
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    @property
    def is_empty(self) -> bool:
        return not self.intervals

    def covers(self, other: "ConfidenceSet") -> bool:
        """Tell whether every value of another set lies in this one."""
        return all(
            any(low <= first and last <= high for low, high in self.intervals)
            for first, last in other.intervals
        )

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __str__(self) -> str:
        pieces = [
            f"[{low:.6g}, {high:.6g}]".replace("[-inf", "(-inf").replace("inf]", "inf)")
            for low, high in self.intervals
        ]
        return " U ".join(pieces) or "empty"

    def __repr__(self) -> str:
        line = f"{100 * (1 - self.alpha):g}% confidence set for {self.name} ({self.method}): {self}"
        return f"{line}\n  {self.remark}" if self.remark else line


def f_critical(alpha: float, df: int, df_denom: int | None) -> float:
    """Return the critical value of `TestResult.f`."""
    if df_denom is None:
        return float(special.chdtri(df, alpha)) / df
    return float(stats.f.isf(alpha, df, df_denom))


def accepted_intervals(
    boundaries: Iterable[float], accepts: Callable[[float], bool]
) -> list[tuple[float, float]]:
    """Return where ``accepts`` holds, given every point at which it may change."""
    points = sorted({float(point) for point in boundaries if math.isfinite(point)})
    intervals: list[tuple[float, float]] = []
    for low, high in pairwise([-math.inf, *points, math.inf]):
        if math.isinf(low):
            inside = high - 1 - abs(high) if points else 0.0
        else:
            inside = low + 1 + abs(low) if math.isinf(high) else (low + high) / 2
        if accepts(inside):
            continues = intervals and intervals[-1][1] == low
            intervals.append((intervals.pop()[0] if continues else low, high))
    return intervals
