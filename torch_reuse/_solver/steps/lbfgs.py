"""L-BFGS pairs: what the last steps showed of the full data's curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_reuse._solver import tuning
from torch_reuse._solver.steps.krylov import Operator


@dataclass(frozen=True)
class Pairs:
    """Steps and changes of gradient, in ring buffers so that each of the two loops is one product.

    One slot is always spare, so adding a pair leaves those of the record it was added to intact.

    Attributes:
        products: ``steps @ changes.T``, where the step is the older of the two.
        order: the slots in use, oldest first.
    """

    steps: Tensor
    changes: Tensor
    products: Tensor
    order: list[int]

    @property
    def latest_change(self) -> Tensor:
        return self.changes[self.order[-1]]

    def solve(self, gradient: Tensor, inner: Operator) -> Tensor:
        """The two-loop recursion around ``inner``, which stands for the inverse Hessian."""
        used, oldest, count = max(self.order) + 1, self.order[0], len(self.order)
        steps, changes = self.steps[:used], self.changes[:used]

        def by_age(by_slot: Tensor) -> Tensor:
            return by_slot.roll(-oldest, 0)[:count] if oldest else by_slot

        def solved_for(triangle: Tensor, right: Tensor, upper: bool) -> Tensor:
            found = torch.linalg.solve_triangular(triangle, by_age(right)[:, None], upper=upper)
            return pad(found[:, 0], (0, used - count)).roll(oldest) if oldest else found[:, 0]

        triangle = by_age(by_age(self.products[:used, :used]).T).T
        first = solved_for(triangle, steps @ gradient, upper=True)
        solved = inner(gradient.addmv(changes.T, first, alpha=-1))
        second = solved_for(triangle.T, first.addmv(changes, solved, alpha=-1), upper=False)
        return solved.addmv(steps.T, second)

    @property
    def support(self) -> Tensor:
        """Positive for the coordinates that any of the steps moved."""
        return reduce(torch.add, (self.steps[slot].abs() for slot in self.order))

    def latest(self, count: int) -> Pairs:
        """A view to :meth:`update` with. It is not for :meth:`solve`, nor to add pairs to."""
        return replace(self, order=self.order[-count:])

    def update(self, multiply: Operator, kept: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """BFGS adds ``gained.T @ gained - lost.T @ lost`` to a matrix. Gives the two.

        ``multiply`` applies the matrix to a stack of vectors. With ``kept``, which must index all
        of :attr:`support`, everything is on those coordinates alone.
        """
        steps, gained = (
            rows[self.order]
            if kept is None
            else torch.stack([rows[slot].index_select(0, kept) for slot in self.order])
            for rows in (self.steps, self.changes)
        )
        moved, later = multiply(steps), (steps @ gained.T).tril(-1)
        root, failed = torch.linalg.cholesky_ex(moved @ steps.T + later @ later.T)
        # From a pair along which rounding has left no curvature, nothing more is taken away.
        count = int(failed) - 1 if failed else len(root)
        lost = (moved + later @ gained)[:count]
        return gained, torch.linalg.solve_triangular(root[:count, :count], lost, upper=False)

    def corrected(self, multiply: Operator) -> Operator:
        """Products with the BFGS update of the matrix that ``multiply`` applies."""
        gained, lost = self.update(lambda steps: torch.stack([*map(multiply, steps)]))
        return lambda vector: multiply(vector) + (gained @ vector) @ gained - (lost @ vector) @ lost


def with_pair(pairs: Pairs | None, step: Tensor, change: Tensor) -> Pairs | None:
    """``pairs`` and one more, less the oldest if there is no room."""
    curvature = float(step @ change)
    if not 0 < curvature < math.inf:
        return pairs
    if pairs is None:
        slots = 1 + max(3, min(tuning.MOST_PAIRS, tuning.PAIRS_BYTES // (2 * step.nbytes)))
        steps, changes = step.new_zeros((2, slots, len(step)))
        pairs = Pairs(steps, changes, step.new_zeros((slots, slots)), [])
    slot = (pairs.order[-1] + 1) % len(pairs.steps) if pairs.order else 0
    order = [*pairs.order, slot][1 - len(pairs.steps) :]
    # Unit curvature keeps the triangular solves well scaled.
    torch.div(step, curvature**0.5, out=pairs.steps[slot])
    torch.div(change, curvature**0.5, out=pairs.changes[slot])
    pairs.products[: max(order) + 1, slot] = pairs.steps[: max(order) + 1] @ pairs.changes[slot]
    return Pairs(pairs.steps, pairs.changes, pairs.products, order)
