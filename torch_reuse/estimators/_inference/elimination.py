"""Solves with a partitioned Hessian, whose diagonal block of levels is eliminated first."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from torch_reuse.estimators._inference.meat import Meat
from torch_reuse.estimators._inference.moments import Layout, Partition, scaled

# Of a matrix scaled to a unit diagonal. Below it, rounding leaves fewer than four digits.
_SMALLEST_PIVOT = 1e-11
# Dense columns are whitened if a pivot is below the first. The second is where rounding starts.
_DOUBTFUL_PIVOT, _SMALLEST_EIGENVALUE = 1e-9, 1e-14
# A coefficient is part of a flat direction if it has this share of it.
_SMALLEST_SHARE = 1e-6
_CHUNK_VALUES = 1 << 21
# From this share of non-zeros on, a dense product is the faster.
_DENSE_ENOUGH = 0.05


class Elimination:
    """The Schur complement of the levels. What the Hessian leaves undetermined is held fixed.

    Args:
        like: one whose undetermined coordinates are held fixed, in place of this one's own.
    """

    def __init__(self, layout: Layout, hessian: Partition, like: Elimination | None = None) -> None:
        self._layout = layout
        self._alive: np.ndarray = hessian.levels > 0 if like is None else like._alive
        self._inverse = self._alive / np.where(self._alive, hessian.levels, 1)
        # Each level's regression on the other coordinates.
        self._means = scaled(self._inverse, hessian.cross)
        self._schur = hessian.rest - _inner(hessian.cross, self._means)
        self._scale = _scale(hessian.rest.diagonal())
        if layout.whitening is not None:  # a whitened column that stays small is rounding
            dense = self._scale.reshape(layout.outputs, -1)[:, : layout.dense_size]
            dense[:] = dense.max(1, keepdims=True)
        self._kept: np.ndarray = _root(self._schur, self._scale)[1] if like is None else like._kept

    @property
    def is_singular(self) -> bool:
        return len(self._kept) < len(self._schur) or not self._alive.all()

    @property
    def rank(self) -> np.ndarray:
        """The number of coordinates that are determined, for each output."""
        outputs = np.bincount(self._kept // self._layout.size, minlength=self._layout.outputs)
        return outputs + float(self._alive.sum())

    @cached_property
    def _cholesky(self) -> Any:
        return scipy.linalg.cho_factor(self._schur[np.ix_(self._kept, self._kept)])

    def _solve(self, right: np.ndarray) -> np.ndarray:
        solution = np.zeros(right.shape)
        solution[self._kept] = scipy.linalg.cho_solve(self._cholesky, right[self._kept])
        return solution

    def _in_order(self, rest: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.r_[rest, levels][np.argsort(np.concatenate(self._layout.places()))]

    def undetermined(self) -> np.ndarray:
        """Whether each coefficient changes along some direction in which the Hessian is flat."""
        spare = np.setdiff1d(np.arange(len(self._schur)), self._kept)
        flat = -self._solve(self._schur[:, spare])
        flat[spare, np.arange(len(spare))] = 1
        layout, levels = self._layout, ~self._alive
        shares = abs(layout.to_coefficients(flat)) * layout.sizes(self._scale)[:, None]
        least = _SMALLEST_SHARE * shares.max(0)
        for chunk, means in _chunks(self._means):
            levels[chunk] |= (abs(means @ flat) > self._inverse[chunk, None] ** 0.5 * least).any(1)
        return self._in_order((shares > least).any(1), levels)

    def decrement(self, gradient: np.ndarray) -> float:
        """Twice what a Newton step would gain."""
        rest, levels = np.split(gradient, [len(self._schur)])
        rest = rest - self._means.T @ levels
        return float(rest @ self._solve(rest) + self._inverse @ levels**2)

    def degrees_of_freedom(self, information: Partition) -> np.ndarray:
        """Those that each output uses. A shrunk coefficient uses less than one."""
        root = self._meat(Meat.of(information))[0]
        shares = (root * self._solve(root)).reshape(self._layout.outputs, -1).sum(1)
        return shares + self._inverse @ information.levels

    def _meat(self, meat: Meat) -> tuple[np.ndarray, Any, Any]:
        """Once the levels are eliminated: a root of the meat, its cross moments, and its scores."""
        moments, scores = meat.moments, meat.rest - meat.levels @ self._means
        cross = moments.cross - scaled(moments.levels, self._means)
        matrix = moments.rest + _inner(scores, scores)
        matrix -= _inner(moments.cross, self._means) + _inner(self._means, cross)
        before = moments.rest.diagonal() + (meat.rest**2).sum(0)
        return _root(matrix, _scale(np.maximum(before, matrix.diagonal())))[0], cross, scores

    def covariance(self, meat: Meat) -> np.ndarray:
        """The sandwich, for a layout without levels."""
        factor = self._layout.to_coefficients(self._solve(self._meat(meat)[0]))
        factor = factor[np.argsort(self._layout.places()[0])]
        return factor @ factor.T

    def variances(self, meat: Meat) -> np.ndarray:
        """The sandwich's diagonal."""
        root, cross, scores = self._meat(meat)
        factor = self._solve(root)
        levels = self._inverse**2 * (meat.moments.levels + (meat.levels**2).sum(0))
        if len(levels):
            inverse, members = self._solve(np.eye(len(factor))), meat.levels.T.tocsr()
            for chunk, means in _chunks(self._means):
                shared = (cross[chunk] + members[chunk] @ scores).multiply(means @ inverse).sum(1)
                levels[chunk] += ((means @ factor) ** 2).sum(1) - 2 * self._inverse[chunk] * shared
        rest = (self._layout.to_coefficients(factor) ** 2).sum(1)
        return self._in_order(rest, levels.clip(min=0))


def whitening(layout: Layout, hessian: Partition) -> np.ndarray | None:
    """What makes the dense columns orthonormal, if their Gram matrix has lost too many digits."""
    size = layout.dense_size
    blocks = hessian.rest.reshape((layout.outputs, layout.size) * 2)
    gram = np.einsum("kikj->ij", blocks)[:size, :size]
    scale = _scale(gram.diagonal())
    if len(_root(gram, scale, _DOUBTFUL_PIVOT)[1]) == np.count_nonzero(gram.diagonal()):
        return None
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return vectors / scale[:, None] / np.sqrt(values.clip(min=_SMALLEST_EIGENVALUE))


def _root(
    matrix: np.ndarray, scale: np.ndarray, smallest: float = _SMALLEST_PIVOT
) -> tuple[np.ndarray, np.ndarray]:
    """A factor with ``factor @ factor.T == matrix``, and a largest set of independent columns.

    It leaves out the directions that hold only rounding errors, which an inverse would magnify.
    """
    matrix = matrix / np.outer(scale, scale)
    if matrix.diagonal().max(initial=0) <= smallest:  # LAPACK always takes the first pivot
        return np.zeros((len(matrix), 1)), np.arange(0)
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=smallest, lower=True)
    return scale[:, None] * np.tril(lower)[np.argsort(order), :rank], np.sort(order[:rank]) - 1


def _scale(diagonal: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _chunks(matrix: Any) -> Iterator[tuple[slice, Any]]:
    size = max(1, _CHUNK_VALUES // max(matrix.shape[1], 1))
    for start in range(0, matrix.shape[0], size):
        yield slice(start, start + size), matrix[start : start + size]


def _inner(first: Any, second: Any) -> Any:
    """``first.T @ second``, for sparse matrices of one shape."""
    if first.nnz <= _DENSE_ENOUGH * first.shape[0] * first.shape[1]:
        return (first.T @ second).toarray()
    return sum(part.toarray().T @ second[chunk].toarray() for chunk, part in _chunks(first))
