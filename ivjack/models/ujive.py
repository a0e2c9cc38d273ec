"""Jackknife estimators that also allow for many controls: ``beta = (T'D)^-1 T'y`` with T = CD."""

from typing import Any, ClassVar

import numpy as np

from ivjack._typing import FloatArray, IntArray
from ivjack.inference.sandwich import Errors
from ivjack.models.estimate import Estimate
from ivjack.models.iv import IVModel
from ivjack.projection import Columns, kernels, scale_rows


class ConstructedInstrumentModel(IVModel):
    """The calculations of the family; a subclass supplies C."""

    cov_types: ClassVar[tuple[str, ...]] = ("hte", "HC0", "cluster")
    drops_unit_leverage = True

    def _instruments(self) -> FloatArray:
        """Return CD."""
        raise NotImplementedError

    def _transposed(self, slopes: FloatArray) -> FloatArray:
        """Return ``C'(y - D slopes)``."""
        raise NotImplementedError

    def _joint(self) -> FloatArray:
        """Return ``[y, D]`` as they enter ``T'y`` and ``T'D``."""
        return self.design.net

    def _estimate(self) -> Estimate:
        instruments = self._instruments()
        moments = instruments.T @ self._joint()
        inverse = self._invert(moments[:, 1:])
        return self._with_least_squares_controls(inverse @ moments[:, 0], instruments, inverse)

    def _cov_hte(self, estimate: Estimate, errors: Errors) -> FloatArray:
        design = self.design
        on_slopes = scale_rows(estimate.instruments.blocks[-1], estimate.resid)
        on_slopes += scale_rows(design.unexplained[:, 1:], self._transposed(estimate.slopes))
        scores = Columns.of(design.controls.basis.scale_rows(estimate.resid), on_slopes)
        return estimate.sandwich(scores.gram())


class UJIVE(ConstructedInstrumentModel):
    r"""Unbiased jackknife IV: the usual choice for judge designs with many fixed effects.

    :math:`C = P_\perp - \mathrm{diag}((h - h_W) / (1 - h))\,M`, as in the R package ManyIV.
    Other programs give the name to Kolesár's 2013 form, which differs slightly, and Stata's
    ``jive`` gives it to JIVE1.

    {arguments}
    center : bool
        Centre y and D if the controls span a constant. The published form, ``center=False``,
        changes when a constant is added to y.

    References
    ----------
    Kolesár, M. (2013). Estimation in an instrumental variables model with treatment effect
    heterogeneity. Working paper.
    """

    key, title = "ujive", "UJIVE"

    def _configure(self, center: bool = True) -> None:
        self.center = bool(center)

    def _own_share(self) -> FloatArray:
        return self.design.excluded.leverage / (1 - self.design.instruments.leverage)

    def _joint(self) -> FloatArray:
        design = self.design
        return design.controls.centred(design.joint) if self.center else design.joint

    def _instruments(self) -> FloatArray:
        design = self.design
        return design.explained[:, 1:] - scale_rows(design.unexplained[:, 1:], self._own_share())

    def _transposed(self, slopes: FloatArray) -> FloatArray:
        design, combination = self.design, np.append(1.0, -slopes)
        own = self._own_share() * (self._joint() @ combination)
        return design.explained @ combination - design.instruments.residuals(own)


class IJIVE(ConstructedInstrumentModel):
    """Improved jackknife IV: JIVE1 after the controls are partialled out.

    {arguments}

    References
    ----------
    Ackerberg, D. and Devereux, P. (2009). Improved JIVE estimators for overidentified linear
    models with and without heteroskedasticity. *Review of Economics and Statistics* 91.
    """

    key, title = "ijive", "IJIVE"

    def _instruments(self) -> FloatArray:
        return self.design.leave_out_fit()

    def _transposed(self, slopes: FloatArray) -> FloatArray:
        design = self.design
        resid = design.residuals(slopes)
        return resid - design.instruments.residuals(resid / (1 - design.excluded.leverage))


class CJIVE(ConstructedInstrumentModel):
    """Cluster jackknife IV: each row's instrument leaves out its whole cluster.

    {arguments}
    groups : str or array_like
        The clusters. They are also the default for the standard errors.

    References
    ----------
    Frandsen, B., Leslie, E. and McIntyre, S. (2025). Cluster jackknife instrumental variables
    estimation. *Review of Economics and Statistics*.
    """

    key, title = "cjive", "CJIVE"
    cov_types = ("cluster",)
    _holds_rows = ("_design", "groups")

    def _configure(self, groups: Any = None) -> None:
        if groups is None:
            raise TypeError("CJIVE needs groups=: the column of clusters to leave out.")
        self.groups = groups

    def _default_cov_kwds(self) -> dict[str, Any]:
        return {"groups": self.groups}

    def _instruments(self) -> FloatArray:
        design = self.design
        labels = design.variables.rows.clusters(self.groups)
        if len(labels) != 1:
            raise ValueError("CJIVE leaves out one kind of cluster: give groups one variable.")
        surprises = _leave_cluster_out(design.excluded.basis, labels[0], design.unexplained[:, 1:])
        return design.net[:, 1:] - design.controls.projection.residuals(surprises)


def _leave_cluster_out(basis: Columns, labels: IntArray, values: FloatArray) -> FloatArray:
    """Return ``(I - N)^-1 values``, where N holds the within-cluster blocks of the projection."""
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    solved = np.empty_like(values)
    # Clusters of one size are solved together, each on its smaller side: rows or instruments.
    for same_size in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        members = same_size.reshape(-1, sizes[same_size[0]])
        for block in kernels.row_blocks(len(members), members.shape[1] * basis.width):
            rows = members[block]
            tall = basis.take(rows.ravel()).toarray().reshape(*rows.shape, -1)
            wide = tall.transpose(0, 2, 1)
            if rows.shape[1] <= basis.width:
                solved[rows] = _solve_complement(tall @ wide, values[rows])
            else:
                solved[rows] = values[rows] + tall @ _solve_complement(
                    wide @ tall, wide @ values[rows]
                )
    return solved


def _solve_complement(blocks: FloatArray, values: FloatArray) -> FloatArray:
    complement = np.eye(blocks.shape[1]) - blocks
    try:
        np.linalg.cholesky(complement - 1e-9 * np.eye(blocks.shape[1]))
    except np.linalg.LinAlgError:
        raise ValueError(
            "An instrument varies within one cluster of groups only, such as a judge who sits "
            "in one cluster, so it has no leave-cluster-out fit. Use finer clusters, or drop "
            "those rows."
        ) from None
    return np.linalg.solve(complement, values)
