"""The Hessian of all rows as a metric, for problems with few enough columns to factor."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse._objective.cache import LocalLoss
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.second_order import block_shape
from torch_reuse._solver.metric.curvature import Curvature
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.state import Iterate

# In units of rounding, for columns of unit length. QR leaves less than this of exact collinearity.
_NULL = 256
_FLAT = 1e-10  # a real slope along such a direction still gives a long step
_INVOLVED = 1e-7  # a column with a smaller part in a null vector is there by rounding
_LARGEST_BLOCK, _MOST_VALUES = 2048, 1 << 24  # the SVD takes seconds; the roots take 128 MiB
# Beside a float32 product's operations: one of QR's, the SVD's for each cube, and one dual value's.
_QR, _SVD, _DUAL = 8, 200, 5000
_DEAREST = 1e13  # a minute or two on two cores


def newton_cost(objective: LinearObjective, rows: int) -> float:
    """Of gathering and factoring the Hessian, in operations. Infinite if that is out of reach."""
    blocks, size = block_shape(objective)
    entries = rows * objective.outputs
    cost = entries * (2 * _QR * size**2 + _DUAL) + _SVD * blocks * size**3
    fits = size <= _LARGEST_BLOCK and blocks * size**2 <= _MOST_VALUES
    # Long data may cost more, so long as that is in proportion to its passes.
    return cost if fits and (cost <= _DEAREST or size <= _LARGEST_BLOCK / 8) else math.inf


class Hessian(Metric):
    """``root.T @ root + diag(l2)``, block by block. Without the weights unless ``whole``.

    Columns are scaled to unit length, and ``damping`` is a share of that. Directions of no
    curvature count as having a little, so that the gradient's rounding is not blown up into a step.
    """

    def __init__(
        self,
        objective: LinearObjective,
        root: Tensor,
        l2: Tensor,
        damping: float = 0.0,
        whole: bool = True,
        face: Tensor | None = None,
    ) -> None:
        self._arguments = objective, root, l2, damping, whole
        self._objective, self._whole, self._blocks = objective, whole, len(root)
        stacked = torch.cat([root, torch.diag_embed(self._split(l2).sqrt())], 1)
        self._norms = torch.linalg.vector_norm(stacked, dim=1)
        self._scale = self._norms.where(self._norms > 0, 1)
        self._face = 1 if face is None else self._split(face.to(l2))
        unit = torch.linalg.qr(stacked * (self._face / self._scale)[:, None], mode="r").R
        _, singular, self._axes = torch.linalg.svd(unit)
        self._null = singular < _NULL * torch.finfo(root.dtype).eps
        self._values = singular.square().masked_fill(self._null, _FLAT) + damping

    def _split(self, vector: Tensor) -> Tensor:
        weights, bias = self._objective.split(vector)
        parts = [weights] * self._whole + ([] if bias is None else [bias[:, None]])
        return torch.cat(parts, 1).reshape(self._blocks, -1)

    def _join(self, blocks: Tensor) -> Tensor:
        objective, rows = self._objective, blocks.reshape(self._objective.outputs, -1)
        none = objective.zeros(objective.outputs, objective.width)
        return objective.join(rows[:, : objective.width] if self._whole else none, rows[:, -1])

    def _apply(self, vector: Tensor, scale: Tensor, values: Tensor) -> Tensor:
        along = self._axes @ (self._split(vector) * scale)[:, :, None]
        return self._join((self._axes.mT @ (values[:, :, None] * along))[:, :, 0] * scale)

    def multiply(self, vector: Tensor) -> Tensor:
        return self._apply(vector, self._scale, self._values)

    def solve(self, vector: Tensor) -> Tensor:
        return self._apply(vector, self._face / self._scale, 1 / self._values)

    def restricted(self, free: Tensor) -> Metric:
        return Hessian(*self._arguments, face=free)

    @property
    def norms(self) -> Tensor:
        """The square root of the diagonal."""
        return self._join(self._norms)

    def flat(self) -> Tensor:
        """How much of each coordinate lies along directions of no curvature."""
        return self._join((self._axes.square() * self._null[:, :, None]).sum(1).sqrt())


class ExactCurvature(Curvature):
    def __init__(self, local: LocalLoss, at: Iterate, l2: Tensor) -> None:
        super().__init__(local, l2, build=0.0)  # every pass brings it
        objective = local.cache.linear
        assert at.root is not None and at.moments
        self._objective, self._root, self.moments = objective, at.root, at.moments
        self._diagonal, self.is_crude = objective.join(at.moments.spread, at.moments.total), False

    def _metric(self, damping: float) -> Metric:
        return Hessian(self._objective, self._root, self._l2, damping)

    def diagonal(self) -> Tensor:
        return self._diagonal


def null_space(design: Tensor) -> Tensor:
    """Combinations of the design's columns that vanish, one a column, each using few of them."""
    norms = torch.linalg.vector_norm(design, dim=0)
    scale = norms.where(norms > 0, 1)
    _, singular, axes = torch.linalg.svd(design / scale)
    basis = axes[singular < _NULL * torch.finfo(design.dtype).eps].T
    if basis.shape[1] == 0:
        return basis
    # Elimination parts unrelated groups of columns, whose scales may differ by many digits.
    order, lower, _ = torch.linalg.lu(basis)
    sparse = order @ torch.linalg.solve_triangular(
        lower[: basis.shape[1]], lower, upper=False, left=False
    )
    combinations = sparse.where(sparse.abs() > _INVOLVED, 0) / scale[:, None]
    return combinations / torch.linalg.vector_norm(combinations, dim=0)


def least_norm(objective: LinearObjective, point: Tensor, null: Tensor) -> Tensor:
    """The point with the same predictions and the shortest weights. The bias does not count."""
    rows, width = objective.by_output(point), objective.width
    if null.shape[1]:
        rows = rows - rows[:, :width] @ torch.linalg.pinv(null[:width]).T @ null.T
    return objective.from_outputs(objective.loss.without_shift(rows, 0))
