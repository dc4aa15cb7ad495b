"""The metric in which the proximal term is measured and SVRG takes its steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import Moments
from torch_reuse._solver.metric.factors import Block, Diagonal

EVERY_OUTPUT = slice(None)
Parts = tuple[Tensor, Tensor | None]  # the weights and the bias


class Metric:
    """A positive definite matrix; here the identity. Subclasses stand in for the Hessian."""

    smallest_pivot = 1.0

    def multiply(self, vector: Tensor) -> Tensor:
        return vector

    def solve(self, vector: Tensor) -> Tensor:
        return vector

    def restricted(self, free: Tensor) -> Metric:
        """A metric whose ``solve`` is for the coordinates of a boolean mask alone."""
        return self

    def diagonal_and_factor(self) -> tuple[Tensor, Tensor] | None:
        """If the matrix is ``diag(diagonal) + factor.T @ factor`` for a factor of one row."""
        return None


class FlatMetric(Metric):
    """One block over all the parameters."""

    def __init__(self, block: Block, free: Tensor | None = None) -> None:
        self._block, self._free, self.smallest_pivot = block, free, block.smallest_pivot

    def multiply(self, vector: Tensor) -> Tensor:
        return self._block.multiply(vector[None])[0]

    def solve(self, vector: Tensor) -> Tensor:
        solution = self._block.solve(vector[None])[0]
        return solution if self._free is None else solution * self._free

    def restricted(self, free: Tensor) -> Metric:
        return FlatMetric(self._block.restricted(free, 0), free)


@dataclass(frozen=True)
class Group:
    """Outputs that share a block, each with its own multiple of it."""

    outputs: slice | Tensor
    block: Block
    scales: Tensor | float = 1.0


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


class LinearMetric(Metric):
    """For each output, a block on the centred columns plus the exact curvature of their mean.

    Centring is implicit: the bias is eliminated in closed form, and where it is penalised or
    absent the columns' mean comes back as a rank-one term.
    """

    def __init__(
        self,
        objective: LinearObjective,
        groups: Sequence[Group],
        moments: Moments,
        bias_decay: Tensor | float,
        free: Tensor | None = None,
    ) -> None:
        self._objective, self._groups, self._moments = objective, groups, moments
        self._bias_decay, self._free = bias_decay, free
        self.smallest_pivot = min(group.block.smallest_pivot for group in groups)
        self._total = moments.total[:, None]
        self._mean = moments.mean if free is None else moments.mean * free
        self._on_bias = self._total + bias_decay
        self._carried = self._total / self._on_bias * self._mean  # by the bias, for each weight
        self._along: Tensor | None = None
        if isinstance(bias_decay, Tensor) or bias_decay > 0 or not objective.has_bias:
            kept = bias_decay / self._on_bias if objective.has_bias else 1.0
            solved = self._blocks("solve", self._mean)
            length = _dot(solved, self._mean)
            self._along = torch.where(length > 0, solved / length, 0)
            self._inverse_curvature = length / (1 + kept * self._total * length)

    def _blocks(self, operation: str, rows: Tensor) -> Tensor:
        if self._groups[0].outputs is EVERY_OUTPUT:
            return getattr(self._groups[0].block, operation)(rows)
        result = torch.empty_like(rows)
        for group in self._groups:
            part = getattr(group.block, operation)(rows[..., group.outputs, :])
            scales = group.scales
            result[..., group.outputs, :] = part / scales if operation == "solve" else part * scales
        return result

    def multiply(self, vector: Tensor) -> Tensor:
        return self._objective.join(*self.multiply_parts(*self._objective.split(vector)))

    def solve(self, vector: Tensor) -> Tensor:
        return self._objective.join(*self.solve_parts(*self._objective.split(vector)))

    def multiply_parts(self, weights: Tensor, bias: Tensor | None) -> Parts:
        level = _dot(weights, self._mean) + (0 if bias is None else bias[..., None])
        of_level = self._total * level
        of_bias = None if bias is None else of_level[..., 0] + self._bias_decay * bias
        return self._blocks("multiply", weights).addcmul(of_level, self._mean), of_bias

    def solve_parts(self, weights: Tensor, bias: Tensor | None) -> Parts:
        if bias is not None:
            bias = bias.unsqueeze(-1)
            weights = weights.addcmul(bias, self._carried, value=-1)
        if self._along is None:
            step = self._blocks("solve", weights)
        else:
            # Splitting off the mean's direction first avoids Sherman-Morrison's cancellation.
            level = _dot(self._along, weights)
            step = self._blocks("solve", weights - level * self._mean)
            step += self._along * (level * self._inverse_curvature - _dot(step, self._mean))
        if self._free is not None:
            step = step * self._free
        if bias is not None:
            bias = (bias / self._on_bias - _dot(step, self._carried)).squeeze(-1)
        return step, bias

    def restricted(self, free: Tensor) -> Metric:
        masks = self._objective.split(free)[0]
        groups = []
        for group in self._groups:
            if isinstance(group.block, Diagonal):
                groups.append(group)
                continue
            outputs = torch.arange(len(masks), device=masks.device)[group.outputs].tolist()
            for place, output in enumerate(outputs):
                scale = group.scales[place] if isinstance(group.scales, Tensor) else group.scales
                block = group.block.restricted(masks[output], place)
                groups.append(Group(slice(output, output + 1), block, scale))
        return LinearMetric(self._objective, groups, self._moments, self._bias_decay, masks)

    def diagonal_and_factor(self) -> tuple[Tensor, Tensor] | None:
        block, join = self._groups[0].block, self._objective.join
        if self._objective.outputs > 1 or not isinstance(block, Diagonal):
            return None
        one = torch.ones_like(self._moments.total)
        diagonal = join(block.diagonal, self._bias_decay * one)
        return diagonal, self._total.sqrt() * join(self._mean, one)


class SoftmaxMetric(Metric):
    """Adding one vector to every class changes only the penalty, which per-class blocks miss.

    It also acts on a stack of vectors.
    """

    # Keeps the metric invertible along that direction when nothing is penalised.
    _LEAK = 1e-4

    def __init__(
        self,
        inner: LinearMetric,
        objective: LinearObjective,
        l2: Tensor,
        moments: Moments,
        share: float = 0.0,
    ) -> None:
        self._inner, self._objective, self._l2 = inner, objective, l2
        self.smallest_pivot = inner.smallest_pivot
        self._contrast = objective.outputs / (objective.outputs - 1)
        # Against a huge column, a small penalty would blow the gradient's rounding up into a step.
        size = objective.join(
            moments.spread + moments.total[:, None] * moments.mean**2, moments.total
        )
        self._l2 = l2 = l2 + share * self._common(size)
        self._inverse_l2 = torch.where(l2 > 0, 1 / (l2 + 1e-12 * self._common(size)), 0)

    def _common(self, vector: Tensor) -> Tensor:
        weights, bias = self._objective.split(vector)
        common = weights.mean(-2, keepdim=True).expand_as(weights)
        level = None if bias is None else bias.mean(-1, keepdim=True).expand_as(bias)
        return self._objective.join(common, level)

    def multiply(self, vector: Tensor) -> Tensor:
        common = self._common(vector)
        contrast = self._contrast * self._inner.multiply(vector - common)
        leak = self._LEAK * self._common(self._inner.multiply(common))
        return contrast - self._common(contrast) + self._l2 * common + leak

    def solve(self, vector: Tensor) -> Tensor:
        # Part by part, since joining the parts takes as long as a diagonal metric's own work.
        weights, bias = self._objective.split(vector)
        of_weights, of_bias = self._objective.split(self._inverse_l2)
        common = weights.mean(-2, keepdim=True)
        level = 0.0 if bias is None else bias.mean(-1, keepdim=True)
        bias = None if bias is None else bias - level
        weights, bias = self._inner.solve_parts(weights - common, bias)
        weights = weights.sub_(weights.mean(-2, keepdim=True)).div_(self._contrast)
        if bias is not None and of_bias is not None:
            bias = (bias - bias.mean(-1, keepdim=True)) / self._contrast + of_bias * level
        return self._objective.join(weights.addcmul_(of_weights, common), bias)

    def restricted(self, free: Tensor) -> Metric:
        return self._inner.restricted(free)
