"""The sampling covariance of a fit's coefficients, from one pass over the rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torch_reuse._data.matrices import Matrix
from torch_reuse.estimators._glm import Glm, as_array, blocks
from torch_reuse.estimators._schema import listed

# Of the Hessian scaled to a unit diagonal. Below it, rounding leaves fewer than four digits.
_SMALLEST_PIVOT = 1e-11

# For two outputs, each row's share in their block of a matrix; None if the block is zero.
Shares = Callable[[int, int], Tensor | None]


@dataclass(frozen=True)
class Sandwich:
    """The covariance is ``inverse(bread + penalty) @ meat @ inverse(bread + penalty)``.

    Each output has its constant and then its features, from which ``centre`` was subtracted.

    Attributes:
        pearson: each output's weighted sum of squared Pearson residuals.
    """

    bread: np.ndarray
    meat: np.ndarray
    pearson: np.ndarray
    centre: np.ndarray


def gather(glm: Glm, weights: np.ndarray, bias: np.ndarray, counts: np.ndarray | None) -> Sandwich:
    """The robust form if ``counts`` says how many observations each row stands for.

    That has the observed curvature and the squared residuals. Otherwise bread and meat are both
    the Fisher information.
    """
    outputs, size = len(weights), weights.shape[1] + 1
    bread, meat = np.zeros((2, outputs, size, outputs, size))
    pearson, centre = np.zeros(outputs), None
    for rows, x, z in blocks(glm.X, glm.schema, weights, glm.counted_rows()):
        z = z + bias if glm.offset is None else z + bias + glm.offset[rows]
        weight = torch.from_numpy(np.ones(len(z)) if glm.weight is None else glm.weight[rows])
        residual, curvature = glm.derivatives(z, glm.y[rows], expected=counts is None)
        if centre is None:  # large means would cost the inverse its digits
            evenly = torch.full((len(z), 1), glm.fit_intercept / len(z), dtype=x.arithmetic(True))
            centre = x.rmatmul(evenly.to(x.device))[0]
        _add(bread, x, centre, _curvatures(glm, z, weight, curvature))
        if counts is None:
            pearson += (weight @ (residual**2 / curvature)).numpy()
        else:
            scores = residual * (weight / torch.from_numpy(counts[rows]).sqrt())[:, None]
            _add(meat, x, centre, lambda k, m, scores=scores: scores[:, k] * scores[:, m])  # type: ignore[misc]
    assert centre is not None
    shape = (outputs * size,) * 2
    meat = bread if counts is None else meat
    return Sandwich(bread.reshape(shape), meat.reshape(shape), pearson, as_array(centre))


def _curvatures(glm: Glm, z: np.ndarray, weight: Tensor, diagonal: Tensor) -> Shares:
    if not glm.softmax:
        return lambda k, m: weight * diagonal[:, k] if k == m else None
    p = torch.from_numpy(z).softmax(1)
    return lambda k, m: weight * (diagonal[:, k] if k == m else -p[:, k] * p[:, m])


def _add(total: np.ndarray, x: Matrix, centre: Tensor, shares: Shares) -> None:
    for k in range(len(total)):
        for m in range(k + 1):
            if (share := shares(k, m)) is not None:
                total[k, :, m] += _moments(x, centre, share.to(centre))
                total[m, :, k] = total[k, :, m]


def _moments(x: Matrix, centre: Tensor, shares: Tensor) -> np.ndarray:
    """The sum of ``shares[i] * outer(v, v)`` for ``v = (1, x[i] - centre)``."""
    gram = x.gram(shares.clamp(min=0), centre, centre.dtype)
    if (shares < 0).any():
        gram = gram - x.gram((-shares).clamp(min=0), centre, centre.dtype)
    sums = as_array(x.rmatmul(shares[:, None])[0] - shares.sum() * centre)
    return np.block([[float(shares.sum()), sums], [sums[:, None], as_array(gram)]])


def root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor with ``factor @ factor.T == matrix``, and the columns that the others determine.

    It leaves out the directions that hold only rounding errors, which an inverse would magnify.
    """
    scale = _scale(matrix)
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(
        matrix / np.outer(scale, scale), tol=_SMALLEST_PIVOT, lower=True
    )
    factor = np.tril(lower)[np.argsort(order), :rank]
    return scale[:, None] * factor, np.sort(order[rank:]) - 1


def solve(hessian: np.ndarray, right: np.ndarray, names: Sequence[str]) -> np.ndarray:
    spare = root(hessian)[1]
    if len(spare):
        raise ValueError(
            f"the data does not determine the coefficients: {listed([names[i] for i in spare])} "
            "can be written in terms of the other features. Drop such columns, set "
            "drop_first=True for categories, or raise alpha"
        )
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), right)


def _scale(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
