"""What is assumed of the errors, and the variance of a sum of scores under that assumption."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivjack._typing import FloatArray, IntArray
from ivjack.design import Regression
from ivjack.design.nested import nested_count
from ivjack.exceptions import check_count, unknown_name
from ivjack.projection import Columns, codes

ROUNDING_SHARE = 1e-13
"""Of the variance that independent, equal errors would give. Rounding leaves up to 1e-15."""
_KEYS = {
    "nonrobust": ("use_correction",),
    "cluster": ("groups", "use_correction", "count_nested"),
    "hte": ("groups", "use_correction", "count_nested"),
    "HAC": ("maxlags", "use_correction"),
}
_WORDS = {
    "nonrobust": "homoskedastic errors",
    "bekker": "homoskedastic normal errors and many instruments (Bekker)",
    "cse": "homoskedastic errors and many instruments (Hansen, Hausman and Newey)",
    "many": "heteroskedasticity and many instruments",
    "hte": "heteroskedasticity, many instruments and heterogeneous effects",
    "leave_out": "heteroskedasticity and many controls (leave-out)",
    "cjn": "heteroskedasticity and many controls (Cattaneo, Jansson and Newey)",
}


def without_rounding(cov: FloatArray, usual: FloatArray | float) -> FloatArray:
    """Set to 0 each variance that is only rounding error beside its usual size.

    Scores that cancel within clusters, and residuals of an exact fit, leave such variances.
    """
    is_rounding = np.abs(cov.diagonal()) <= ROUNDING_SHARE * usual
    return np.where(is_rounding | is_rounding[:, None], 0.0, cov) if is_rounding.any() else cov


@dataclass(frozen=True)
class Errors:
    """A ``cov_type`` with its checked ``cov_kwds``."""

    cov_type: str = "HC0"
    clusters: tuple[IntArray, ...] = ()
    maxlags: int = 0
    use_correction: bool = False
    left_out: IntArray | None = None
    """The clusters that the estimator leaves out, if it does."""
    uncounted: int = 0
    """How many effects the small-sample factor leaves out, as nested in the clusters."""

    @classmethod
    def read(cls, cov_type: str, cov_kwds: Mapping[str, object], design: Regression) -> "Errors":
        for key in cov_kwds:
            if key not in _KEYS.get(cov_type, ()):
                owners = [f'cov_type="{name}"' for name, keys in _KEYS.items() if key in keys]
                if owners:
                    raise ValueError(
                        f"cov_kwds[{key!r}] needs {' or '.join(owners)}, not {cov_type!r}."
                    )
                raise ValueError(unknown_name("cov_kwds key", key, _KEYS.get(cov_type, ())))
        is_clustered = cov_type == "cluster" or bool({"groups", "count_nested"} & set(cov_kwds))
        by_default = is_clustered or cov_type in ("HC1", "nonrobust")
        errors = cls(cov_type, use_correction=bool(cov_kwds.get("use_correction", by_default)))
        if is_clustered:
            if cov_kwds.get("groups") is None:
                raise ValueError(
                    f'cov_type="{cov_type}" needs cov_kwds={{"groups": "column name"}}'
                    f"{'' if cov_type == 'cluster' else ' for these options'}."
                )
            clusters = tuple(design.variables.rows.clusters(cov_kwds["groups"]))
            if not isinstance(counts := cov_kwds.get("count_nested", True), bool | np.bool_):
                raise TypeError(f"count_nested must be True or False, not {counts!r}.")
            if not counts:
                design.check_in_memory("count_nested=False")
            uncounted = 0 if counts else nested_count(design, clusters)
            return replace(errors, clusters=clusters, uncounted=uncounted)
        if cov_type in ("HAC", "jackknife", "cse"):
            design.check_in_memory(f'cov_type="{cov_type}"')
        if cov_type == "HAC":
            if "maxlags" not in cov_kwds:
                raise ValueError('cov_type="HAC" needs cov_kwds={"maxlags": number of lags}.')
            return replace(errors, maxlags=check_count("maxlags", cov_kwds["maxlags"], least=0))
        return errors

    @property
    def is_homoskedastic(self) -> bool:
        return self.cov_type in ("nonrobust", "bekker", "cse")

    @property
    def is_dependent(self) -> bool:
        return bool(self.clusters or self.maxlags)

    @property
    def units(self) -> IntArray | None:
        """The clusters for a leave-out test to follow; None without exactly one kind."""
        if self.left_out is not None:
            return self.left_out
        return self.clusters[0] if len(self.clusters) == 1 else None

    @property
    def cluster_counts(self) -> list[int]:
        return [codes.count_levels(labels) for labels in self.clusters]

    @property
    def allows_for(self) -> str:
        """The assumption in words."""
        if self.clusters:
            counts = " and ".join(f"{count:,}" for count in self.cluster_counts)
            many = ", and many instruments" if self.cov_type in ("many", "hte") else ""
            return f"any dependence within {counts} clusters{many}"
        if self.cov_type == "HAC":
            return f"heteroskedasticity and autocorrelation (Bartlett kernel, {self.maxlags} lags)"
        return _WORDS.get(self.cov_type, "heteroskedasticity")

    @property
    def robust(self) -> "Errors":
        """These errors for a plain sandwich: HC0 or ``cluster`` stands in for any other."""
        if self.cov_type in ("HC1", "cluster", "HAC"):
            return self
        if not self.clusters:
            return Errors()
        return Errors("cluster", self.clusters, use_correction=True, uncounted=self.uncounted)

    def meat(
        self, scores: Columns, df_resid: int | None = None, usual: FloatArray | float = 0.0
    ) -> FloatArray:
        """Estimate the variance of the scores' sum; without ``df_resid``, uncorrected.

        ``usual`` is as for `without_rounding`. For orthonormal instruments it is the errors'
        variance.
        """
        nobs = scores.nobs

        def within(weight: float, labels: IntArray) -> FloatArray:
            return weight * scores.summed_within(labels).gram()

        if self.clusters:
            first, *others = self.weighted_clusters(df_resid)
            meat = within(*first)
            for other in others:
                meat += within(*other)
        else:
            meat = scores.gram()
            for lag in range(1, min(self.maxlags, nobs - 1) + 1):
                lagged = scores.take(slice(lag, None)).cross(scores.take(slice(None, -lag)))
                meat += (1 - lag / (self.maxlags + 1)) * (lagged + lagged.T)
        return without_rounding(meat, usual) * self.correction(nobs, df_resid)

    def joint_meat(
        self, basis: Columns, resid: FloatArray, df_resid: int | None, usual: Sequence[float]
    ) -> FloatArray:
        """Return the `meat` of a basis times residuals a and b, as ``[a, :, b, :]``."""
        scores = Columns.of(*(basis.scale_rows(each) for each in resid.T))
        meat = self.meat(scores, df_resid, np.repeat(usual, basis.width))
        return meat.reshape(2 * (len(usual), basis.width))

    def weighted_clusters(self, df_resid: int | None) -> list[tuple[float, IntArray]]:
        """Return the clusterings whose variances add up to the `meat`, each with its weight."""
        signed = [(1.0, labels) for labels in self.clusters]
        if len(signed) == 2:
            signed.append((-1.0, codes.cross(self.clusters)))
        if not self.use_correction or df_resid is None:
            return signed
        weighted = []
        for sign, labels in signed:
            count, nobs = codes.count_levels(labels), len(labels)
            weighted.append((sign * count / (count - 1) * (nobs - 1) / nobs, labels))
        return weighted

    def correction(self, nobs: int, df_resid: int | None) -> float:
        """Return the factor by which the `meat` makes up for the fitted coefficients."""
        return nobs / (df_resid + self.uncounted) if self.use_correction and df_resid else 1.0

    def largest_factor(self, nobs: int, df_resid: int) -> float:
        """Return the whole small-sample factor; of two kinds of cluster, that of the fewer."""
        weights = (weight for weight, _ in self.weighted_clusters(df_resid))
        return self.correction(nobs, df_resid) * max(weights, default=1.0)

    def supports(self, restrictions: int) -> bool:
        """Whether there are enough clusters to test so many restrictions."""
        return restrictions < min(self.cluster_counts, default=np.inf)
