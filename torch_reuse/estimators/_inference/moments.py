"""Weighted sums of the rows' outer products, for which sparse rows and codes stay sparse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from torch_reuse._data.matrices import CSR, Matrix
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse.estimators._glm import Glm, as_array
from torch_reuse.estimators._schema import Schema

# For two outputs, each row's share in their block of a matrix; None if the block is zero.
Shares = Callable[[int, int], np.ndarray | None]


class Block(NamedTuple):
    """Some rows, in the coordinates of a :class:`Layout`.

    Attributes:
        x, features: the rows as they are stored, and which of their features ``sparse`` holds.
    """

    dense: np.ndarray
    sparse: Any
    x: Matrix
    features: np.ndarray

    def take(self, rows: np.ndarray) -> Block:
        x = self.x[torch.from_numpy(rows)] if isinstance(self.x, Categorical) else self.x
        return Block(self.dense[rows], self.sparse[rows], x, self.features)

    def sparse_gram(self, shares: np.ndarray) -> Any:
        x = self.x
        # The codes' own kernel is much the faster, but fills a dense matrix.
        if isinstance(x, Categorical) and x.width**2 <= self.sparse.nnz and shares.min() >= 0:
            weights = torch.from_numpy(shares).to(x.device, x.arithmetic(True))
            gram = as_array(x.gram(weights, weights.new_zeros(x.width), weights.dtype))
            return sp.csr_array(gram[np.ix_(self.features, self.features)])
        return self.sparse.T @ scaled(shares, self.sparse)


@dataclass(frozen=True)
class Layout:
    """Each output's working coordinates: the dense ones, the sparse ones, and then the levels.

    The levels are those of one categorical column. No row has two of them, so their own block of a
    matrix is diagonal, and they can be eliminated however many they are.

    Attributes:
        dense, sparse, levels: the features in each part.
        centre: what is subtracted from the dense features, after which comes a constant, if any.
        whitening: what the result is multiplied by, if its columns are nearly dependent.
    """

    outputs: int
    intercept: bool
    dense: np.ndarray
    sparse: np.ndarray
    levels: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray | None = None

    @staticmethod
    def of(glm: Glm, first: Matrix, levels: range) -> Layout:
        width = first.shape[1]
        if isinstance(first, Categorical):
            is_dense = np.isin(np.arange(width), first.places.cpu().numpy())
        elif isinstance(first, CSR):
            is_dense = np.bincount(first.columns.cpu().numpy(), minlength=width) > len(first) / 2
            for features in categorical_columns(glm.schema):
                is_dense[features] = False
        else:
            is_dense = np.ones(width, bool)
        dense = np.flatnonzero(is_dense)
        sparse = np.setdiff1d(np.flatnonzero(~is_dense), levels)
        # Large means would cost the inverse its digits.
        centre = glm.fit_intercept * _numbers(first, as_sparse(first), dense).mean(0)
        return Layout(glm.outputs, glm.fit_intercept, dense, sparse, np.array(levels, int), centre)

    @property
    def dense_size(self) -> int:
        return len(self.dense) + self.intercept

    @property
    def size(self) -> int:
        """The number of one output's coordinates, without the levels."""
        return self.dense_size + len(self.sparse)

    def block(self, x: Matrix, sparse: Any) -> Block:
        """``sparse`` is what :func:`as_sparse` gives for ``x``."""
        dense = np.ones((len(x), self.dense_size))
        np.subtract(_numbers(x, sparse, self.dense), self.centre, out=dense[:, : len(self.dense)])
        dense = dense if self.whitening is None else dense @ self.whitening
        features = np.r_[self.sparse, self.levels]
        return Block(dense, sparse[:, features], x, features)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Among all outputs' coefficients, the intercepts first: the rest, and the levels."""
        own = np.r_[self.dense, np.full(int(self.intercept), -1), self.sparse] + self.intercept
        rest = np.arange(self.outputs)[:, None] * self.size + own
        return rest.ravel(), self.levels + self.intercept

    def to_coefficients(self, moves: np.ndarray) -> np.ndarray:
        """How the coefficients change with each column of ``moves``."""
        shaped = moves.reshape(self.outputs, self.size, -1).copy()
        dense = shaped[:, : self.dense_size]
        if self.whitening is not None:
            dense[:] = self.whitening @ dense
        if self.intercept:
            dense[:, -1] -= self.centre @ dense[:, :-1]
        return shaped.reshape(moves.shape)

    def sizes(self, norms: np.ndarray) -> np.ndarray:
        """The columns' norms before whitening, from those after."""
        sizes = norms.reshape(self.outputs, -1).copy()
        if self.whitening is not None:
            sizes[:, : self.dense_size] *= np.linalg.norm(np.linalg.inv(self.whitening), axis=0)
        return sizes.ravel()

    def vector(self, of_features: np.ndarray) -> np.ndarray:
        """From one row an output, a gradient that is 0 in the intercept."""
        dense = np.pad(of_features[:, self.dense], ((0, 0), (0, int(self.intercept))))
        dense = dense if self.whitening is None else dense @ self.whitening
        return np.c_[dense, of_features[:, np.r_[self.sparse, self.levels]]].ravel()

    def penalty(self, decay: np.ndarray) -> Partition:
        """The Hessian of a ridge penalty with these factors, one a feature."""
        own = np.diag(np.r_[decay[self.dense], np.zeros(int(self.intercept)), decay[self.sparse]])
        if self.whitening is not None:
            dense = np.s_[: self.dense_size, : self.dense_size]
            own[dense] = self.whitening.T @ own[dense] @ self.whitening
        rest = np.kron(np.eye(self.outputs), own)
        return Partition(rest, sp.csr_array((len(self.levels), len(rest))), decay[self.levels])


def categorical_columns(schema: Schema) -> list[range]:
    """The features of each."""
    ends = schema.sizes.cumsum().tolist()
    return [
        range(end - size, end)
        for name, size, end in zip(schema.columns, schema.sizes.tolist(), ends, strict=True)
        if name in schema.categories
    ]


def as_sparse(x: Matrix) -> Any:
    """What is stored sparsely or as codes, as a SciPy matrix with a column for every feature."""
    if isinstance(x, CSR):
        parts = as_array(x.values), x.columns.cpu().numpy(), x.starts.cpu().numpy()
        return sp.csr_array(parts, x.shape)
    if not isinstance(x, Categorical):
        return sp.csr_array(x.shape)
    codes = x.codes.cpu().numpy()
    parts = np.ones(codes.size), codes.ravel(), np.arange(len(x) + 1) * codes.shape[1]
    return sp.csr_array(parts, (len(x), x.width + 1))


def _numbers(x: Matrix, sparse: Any, features: np.ndarray) -> np.ndarray:
    if isinstance(x, CSR):
        return sparse[:, features].toarray()
    return as_array(x.numbers if isinstance(x, Categorical) else x.dense(x.dtype))


@dataclass(frozen=True)
class Partition:
    """The symmetric matrix ``[[rest, cross.T], [cross, diag(levels)]]``. ``cross`` is sparse."""

    rest: np.ndarray
    cross: Any
    levels: np.ndarray

    def __add__(self, other: Partition) -> Partition:
        return Partition(
            self.rest + other.rest, self.cross + other.cross, self.levels + other.levels
        )

    def __mul__(self, factor: float) -> Partition:
        return Partition(factor * self.rest, factor * self.cross, factor * self.levels)


class Moments:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._sums: dict[tuple[int, int], list[Any]] = {}

    def __bool__(self) -> bool:
        return bool(self._sums)

    def add(self, block: Block, shares: Shares) -> None:
        for pair in combinations_with_replacement(range(self._layout.outputs), 2):
            if (share := shares(*pair)) is None or not share.any():
                continue
            some = block
            if np.count_nonzero(share) < len(share) / 2:
                rows = np.flatnonzero(share)
                some, share = block.take(rows), share[rows]
            weighted = share[:, None] * some.dense
            parts = some.dense.T @ weighted, some.sparse.T @ weighted, some.sparse_gram(share)
            before = self._sums.get(pair, (0, 0, 0))
            self._sums[pair] = [old + new for old, new in zip(before, parts, strict=True)]

    def total(self) -> Partition:
        layout = self._layout
        size, kept, count = layout.size, len(layout.sparse), len(layout.levels)
        rest = np.zeros((layout.outputs, size, layout.outputs, size))
        cross, levels = sp.csr_array((count, layout.outputs * size)), np.zeros(count)
        for (k, m), (dense, mixed, sparse) in self._sums.items():
            sparse = sparse.tocsr()
            own = [[dense, mixed[:kept].T], [mixed[:kept], sparse[:kept, :kept].toarray()]]
            rest[k, :, m] = rest[m, :, k] = np.block(own)
            if count:  # and so there is one output
                cross = sp.hstack([sp.csr_array(mixed[kept:]), sparse[kept:, :kept]], "csr")
                levels = sparse.diagonal()[kept:]
        return Partition(rest.reshape((layout.outputs * size,) * 2), cross, levels)


def scaled(factors: np.ndarray, matrix: Any) -> Any:
    """Each row of a CSR matrix times its factor."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
