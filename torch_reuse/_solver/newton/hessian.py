"""The Hessian of all rows as a metric."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._data.matrices.gram import Border
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._solver import tuning
from torch_reuse._solver.metric.metric import Metric
from torch_reuse._solver.newton.elimination import Bordered, Elimination, principal_axes


class Hessian(Metric, ABC):
    """Block by block, with the weight decay. Without the weights unless ``whole``.

    Directions of no curvature count as having a little, so that the gradient's rounding is not
    blown up into a step.

    Attributes:
        norms: the square root of the diagonal.
    """

    norms: Tensor

    def __init__(self, objective: LinearObjective, blocks: int, whole: bool) -> None:
        self._objective, self._blocks, self._whole = objective, blocks, whole

    @staticmethod
    def of(
        objective: LinearObjective,
        root: Tensor,
        borders: Sequence[Border],
        l2: Tensor,
        whole: bool = True,
    ) -> Hessian:
        if borders:
            return _BorderedHessian(objective, root, borders, l2)
        return _DenseHessian(objective, root, l2, whole)

    @abstractmethod
    def flat(self) -> Tensor | None:
        """How much of each coordinate lies along directions of no curvature, if that is known."""

    @abstractmethod
    def plus(self, diagonal: Tensor) -> Hessian: ...

    def explicit(self) -> Tensor:
        """The whole matrix, in the order of the parameters."""
        if self._objective.outputs == 1:
            return self._explicit_blocks()[0]
        order = self._split(torch.arange(len(self.norms), device=self.norms.device))
        order = order.flatten().argsort()
        return torch.block_diag(*self._explicit_blocks())[order][:, order]

    @abstractmethod
    def _explicit_blocks(self) -> list[Tensor]: ...

    def _split(self, vector: Tensor) -> Tensor:
        if self._whole and self._objective.outputs == 1:
            return vector[None]
        weights, bias = self._objective.split(vector)
        parts = [weights] * self._whole + ([] if bias is None else [bias[:, None]])
        return torch.cat(parts, 1).reshape(self._blocks, -1)

    def _join(self, blocks: Tensor | list[Tensor]) -> Tensor:
        objective = self._objective
        if self._whole and objective.outputs == 1:
            return blocks[0]
        rows = torch.stack([*blocks]).reshape(objective.outputs, -1)
        none = objective.zeros(objective.outputs, objective.width)
        return objective.join(rows[:, : objective.width] if self._whole else none, rows[:, -1])


class _DenseHessian(Hessian):
    """By the SVD of its root, whose columns are scaled to unit length."""

    def __init__(
        self,
        objective: LinearObjective,
        root: Tensor,
        l2: Tensor,
        whole: bool,
        face: Tensor | None = None,
    ) -> None:
        super().__init__(objective, len(root), whole)
        self._arguments = objective, root, l2, whole
        stacked = torch.cat([root, torch.diag_embed(self._split(l2).sqrt())], 1)
        norms = torch.linalg.vector_norm(stacked, dim=1)
        self.norms, self._scale = self._join(norms), norms.where(norms > 0, 1)
        self._face = 1 if face is None else self._split(face.to(l2))
        unit = torch.linalg.qr(stacked * (self._face / self._scale)[:, None], mode="r").R
        singular, self._axes, real = principal_axes(unit)
        self._null, self._values = ~real, singular.square().where(real, tuning.FLAT)

    def _apply(self, vector: Tensor, scale: Tensor, values: Tensor) -> Tensor:
        along = self._axes @ (self._split(vector) * scale)[:, :, None]
        return self._join((self._axes.mT @ (values[:, :, None] * along))[:, :, 0] * scale)

    def multiply(self, vector: Tensor) -> Tensor:
        return self._apply(vector, self._scale, self._values)

    def solve(self, vector: Tensor) -> Tensor:
        return self._apply(vector, self._face / self._scale, 1 / self._values)

    def restricted(self, free: Tensor) -> Metric:
        return _DenseHessian(*self._arguments, face=free)

    def plus(self, diagonal: Tensor) -> Hessian:
        objective, root, l2, whole = self._arguments
        return _DenseHessian(objective, root, l2 + diagonal, whole)

    def _explicit_blocks(self) -> list[Tensor]:
        roots = self._values.sqrt()[:, :, None] * self._axes * self._scale[:, None]
        return [*roots.mT @ roots]

    def flat(self) -> Tensor:
        return self._join((self._axes.square() * self._null[:, :, None]).sum(1).sqrt())


class _BorderedHessian(Hessian):
    """Nothing is factored until it is needed: under L1, only faces ever are."""

    def __init__(
        self, objective: LinearObjective, root: Tensor, borders: Sequence[Border], l2: Tensor
    ) -> None:
        super().__init__(objective, len(root), whole=True)
        self._arguments = objective, root, borders, l2
        self._matrices = [*map(Bordered, root, borders, self._split(l2))]
        self.norms = self._join([matrix.squares.sqrt() for matrix in self._matrices])
        self._free = torch.ones_like(l2, dtype=torch.bool)
        self._latest: _BorderedHessian | None = None

    @cached_property
    def _factors(self) -> list[Elimination]:
        return [*map(Elimination, self._matrices, self._split(self._free))]

    def multiply(self, vector: Tensor) -> Tensor:
        return self._join([*map(Bordered.multiply, self._matrices, self._split(vector))])

    def solve(self, vector: Tensor) -> Tensor:
        return self._join([*map(Elimination.solve, self._factors, self._split(vector))])

    def restricted(self, free: Tensor) -> Metric:
        if self._latest is None or not torch.equal(self._latest._free, free):
            self._latest = None
            self._latest = face = copy.copy(self)
            face._free = free.clone()
            vars(face).pop("_factors", None)
        return self._latest

    def plus(self, diagonal: Tensor) -> Hessian:
        objective, root, borders, l2 = self._arguments
        return _BorderedHessian(objective, root, borders, l2 + diagonal)

    def _explicit_blocks(self) -> list[Tensor]:
        return [matrix.explicit() for matrix in self._matrices]

    def flat(self) -> Tensor | None:
        shares = []
        for matrix, factor in zip(self._matrices, self._factors, strict=True):
            if factor.null is None:
                return None
            shares.append(factor.null.norm(dim=1).masked_fill(matrix.squares == 0, 1))
        return self._join(shares)


def null_space(design: Tensor, borders: Sequence[Border]) -> Tensor:
    """Combinations of the design's columns that vanish, one a column. No rows if out of reach."""
    if not borders:
        norms = torch.linalg.vector_norm(design, dim=0)
        scale = norms.where(norms > 0, 1)
        _, axes, real = principal_axes(design / scale)
        return _fewest_columns(axes[~real].T, scale)
    matrix = Bordered(design, borders[0], design.new_zeros(len(borders[0].cross)))
    basis = Elimination(matrix, torch.ones_like(matrix.sparse)).null
    empty = (matrix.sparse & (matrix.squares == 0)).nonzero()
    if basis is None or len(empty) * len(basis) > tuning.MOST_NULL_VALUES:
        return design.new_zeros(0, 0)
    alone = basis.new_zeros(len(basis), len(empty)).scatter_(0, empty.T, 1)
    return torch.cat([_fewest_columns(basis, matrix.scale), alone], 1)


def _fewest_columns(basis: Tensor, scale: Tensor) -> Tensor:
    """The same span, by vectors that each use few columns. ``basis`` is in units of ``scale``."""
    if basis.shape[1] == 0:
        return basis
    # Elimination parts unrelated groups of columns, whose scales may differ by many digits.
    pivots = torch.linalg.lu_factor(basis).pivots.tolist()
    order = list(range(len(basis)))
    for place, pivot in enumerate(pivots):
        order[place], order[pivot - 1] = order[pivot - 1], order[place]
    sparse = torch.linalg.solve(basis[order[: len(pivots)]], basis, left=False)
    combinations = sparse.where(sparse.abs() > tuning.INVOLVED, 0) / scale[:, None]
    return combinations / torch.linalg.vector_norm(combinations, dim=0)


def least_norm(objective: LinearObjective, point: Tensor, null: Tensor) -> Tensor:
    """The point with the same predictions and the shortest weights. The bias does not count."""
    rows, width = objective.by_output(point), objective.width
    if null.shape[1]:
        rows = rows - rows[:, :width] @ torch.linalg.pinv(null[:width]).T @ null.T
    return objective.from_outputs(objective.loss.without_shift(rows, 0))
