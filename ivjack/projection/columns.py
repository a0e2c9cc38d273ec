"""Tall matrices that are partly sparse, and are multiplied without being formed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivjack._typing import FloatArray, IntArray, Matrix, Rows
from ivjack.projection.kernels import (
    block_diag,
    check_dense_size,
    row_blocks,
    row_forms,
    scale_rows,
    to_dense,
    weighted_gram,
)


@dataclass(frozen=True)
class Columns:
    """The matrix ``hstack(blocks) @ transform``, with dense or sparse blocks."""

    blocks: tuple[Matrix, ...]
    transform: FloatArray | None = None

    @classmethod
    def of(cls, *parts: "Matrix | Columns") -> "Columns":
        """Put vectors, matrices and other ``Columns`` side by side."""
        pieces = [
            part if isinstance(part, Columns) else cls((part[:, None] if part.ndim == 1 else part,))
            for part in parts
        ]
        blocks = tuple(block for piece in pieces for block in piece.blocks)
        blocks = tuple(block for block in blocks if block.shape[1]) or blocks[:1]
        if all(piece.transform is None for piece in pieces):
            return cls(blocks)
        return cls(blocks, block_diag(*(p.transformed(np.eye(p.raw_width)) for p in pieces)))

    @property
    def nobs(self) -> int:
        return self.blocks[0].shape[0]

    @property
    def raw_width(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    @property
    def width(self) -> int:
        return self.raw_width if self.transform is None else self.transform.shape[1]

    @property
    def is_dense(self) -> bool:
        return all(isinstance(block, np.ndarray) for block in self.blocks)

    def transformed(self, raw: FloatArray) -> FloatArray:
        """Turn a result with one column per raw column into one per column."""
        return raw if self.transform is None else raw @ self.transform

    def scale_rows(self, scale: FloatArray) -> "Columns":
        return Columns(tuple(scale_rows(block, scale) for block in self.blocks), self.transform)

    def take(self, rows: Rows) -> "Columns":
        return Columns(tuple(block[rows] for block in self.blocks), self.transform)

    def select(self, chosen: IntArray) -> "Columns":
        """Return some columns, in the given order."""
        if self.transform is not None:
            return Columns(self.blocks, self.transform[:, chosen])
        starts = np.cumsum([0, *(block.shape[1] for block in self.blocks)])
        owners = np.searchsorted(starts, chosen, side="right") - 1
        runs = np.split(np.array([owners, chosen]), np.flatnonzero(np.diff(owners)) + 1, axis=1)
        return Columns(tuple(self.blocks[k[0]][:, run - starts[k]] for k, run in runs))

    def premultiply(self, matrix: Matrix) -> "Columns":
        """Return ``matrix @ self``, such as sums within groups."""
        return Columns(tuple(matrix @ block for block in self.blocks), self.transform)

    def combine(self, coefficients: FloatArray) -> "Columns":
        """Return ``self @ coefficients``, left unformed if a block is sparse."""
        if self.is_dense:
            return Columns((self @ coefficients,))
        raw = coefficients if self.transform is None else self.transform @ coefficients
        return Columns(self.blocks, raw)

    def __matmul__(self, coefficients: FloatArray) -> FloatArray:
        raw = coefficients if self.transform is None else self.transform @ coefficients
        start = self.blocks[0].shape[1]
        total = self.blocks[0] @ raw[:start]
        for block in self.blocks[1:]:
            total += block @ raw[start : start + block.shape[1]]
            start += block.shape[1]
        return total

    def toarray(self) -> FloatArray:
        check_dense_size(self.nobs, self.width, "the regressors or instruments")
        if self.transform is not None:
            return Columns(self.blocks) @ self.transform
        return np.hstack([to_dense(block) for block in self.blocks])

    def cross(self, other: "FloatArray | Columns") -> FloatArray:
        """Return ``self' other``."""
        if isinstance(other, Columns):
            check_dense_size(self.raw_width, other.raw_width, "cross products")
            return other.transformed(np.hstack([self.cross(block) for block in other.blocks]))
        raw = np.concatenate([to_dense(block.T @ other) for block in self.blocks])
        return raw if self.transform is None else self.transform.T @ raw

    def gram(self, weights: FloatArray | None = None) -> FloatArray:
        """Return ``self' diag(weights) self``."""
        if weights is None:
            return self.cross(self)
        if len(self.blocks) == 1 and self.is_dense:
            return self.transformed(self.transformed(weighted_gram(self.blocks[0], weights)).T)
        return self.cross(self.scale_rows(weights))

    def row_forms(self, core: FloatArray) -> FloatArray:
        """Return the diagonal of ``self @ core @ self'``."""
        if self.transform is not None:
            core = self.transform @ core @ self.transform.T
        if not self.is_dense:
            return row_forms(sparse.hstack([*map(sparse.csr_array, self.blocks)], "csr"), core)
        forms = np.empty(self.nobs)
        for block in row_blocks(self.nobs, self.raw_width, least=1024):
            rows = Columns(self.blocks).take(block).toarray()
            forms[block] = np.einsum("ij,ij->i", rows @ core, rows)
        return forms

    def raw_columns(self) -> Iterator[tuple[Rows, FloatArray]]:
        """Yield each column before the transform, as rows and the values there."""
        for block in self.blocks:
            if isinstance(block, np.ndarray):
                yield from ((slice(None), column) for column in block.T)
                continue
            by_column = block.tocsc()
            for start, stop in zip(by_column.indptr[:-1], by_column.indptr[1:], strict=True):
                yield by_column.indices[start:stop], by_column.data[start:stop]
