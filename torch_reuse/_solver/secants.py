"""Quasi-Newton extrapolation: what the last steps showed of the full data's curvature."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._solver.krylov import Operator

_MOST_PAIRS = 20
_MEMORY_BYTES = 128 << 20


@dataclass
class Secants:
    """L-BFGS pairs, in ring buffers so that each of the two loops is one matrix product.

    Attributes:
        products: ``steps @ changes.T``, where the step is the older of the two.
        order: the slots in use, oldest first.
    """

    steps: Tensor
    changes: Tensor
    products: Tensor
    order: list[int]

    @staticmethod
    def empty(like: Tensor) -> Secants:
        capacity = max(3, min(_MOST_PAIRS, _MEMORY_BYTES // (2 * like.nbytes)))
        steps, changes = (like.new_zeros((capacity, len(like))) for _ in range(2))
        return Secants(steps, changes, like.new_zeros((capacity, capacity)), [])

    def __len__(self) -> int:
        return len(self.order)

    def clear(self) -> None:
        self.order = []

    def add(self, step: Tensor, change: Tensor) -> None:
        curvature = float(step @ change)
        if not 0 < curvature < float("inf"):
            return
        slot = len(self) if len(self) < len(self.steps) else self.order.pop(0)
        self.order.append(slot)
        # Unit curvature keeps the triangular solves well scaled.
        self.steps[slot], self.changes[slot] = step / curvature**0.5, change / curvature**0.5
        self.products[: len(self), slot] = self.steps[: len(self)] @ self.changes[slot]

    def latest(self) -> tuple[Tensor, Tensor]:
        return self.steps[self.order[-1]], self.changes[self.order[-1]]

    def solve(self, gradient: Tensor, inner: Operator) -> Tensor:
        """The two-loop recursion around ``inner``, which stands for the inverse Hessian."""
        if not self.order:
            return inner(gradient)
        steps, changes = self.steps[: len(self)], self.changes[: len(self)]
        order = torch.tensor(self.order, device=gradient.device)
        triangle, slots = self.products[order][:, order], order.argsort()
        first = torch.linalg.solve_triangular(triangle, (steps @ gradient)[order, None], upper=True)
        solved = inner(gradient - first[slots, 0] @ changes)
        rest = first - (changes @ solved)[order, None]
        second = torch.linalg.solve_triangular(triangle.T, rest, upper=False)
        return solved + second[slots, 0] @ steps

    def corrected(self, multiply: Operator) -> Operator:
        """Products with the BFGS update of the matrix that ``multiply`` applies."""
        changes = self.changes[self.order]
        removed = torch.zeros_like(changes)

        def product(vector: Tensor, count: int = len(self)) -> Tensor:
            gained, lost = changes[:count], removed[:count]
            return multiply(vector) + (gained @ vector) @ gained - (lost @ vector) @ lost

        for count, slot in enumerate(self.order):
            pushed = product(self.steps[slot], count)
            curvature = float(pushed @ self.steps[slot])
            if curvature > 0:
                removed[count] = pushed / curvature**0.5
        return product
