"""The proximal reward method, with the safeguard that makes any samples safe to reuse."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_reuse._checks import check_count, check_number
from torch_reuse._matrix import check_choice
from torch_reuse.framework import Loop, Mode
from torch_reuse.mdp._certificate import Backup, Failure, gains_differ, span
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._samples import Block, draw_blocks
from torch_reuse.mdp._sub_solvers import SUB_SOLVERS

_ALLOWED_MISSES = 4
_MAX_SAMPLES = 1024
# A residual is flat if this many more steps like the last would change it by at most this share.
_FLAT_STEPS, _FLAT_CHANGE = 4, 0.25
# A residual that grew by more than this since the record is diverging, however slowly.
_FLAT_GROWTH = 1.05
# Beyond this many steps, a step's own rounding error would decide where a leap ends.
_LONGEST_LEAP = 2**40


class ProximalRewardMethod:
    """Solves an MDP through sub-problems with the smaller discount ``inner_gamma``.

    Samples that misrepresent the MDP can stall or diverge, and reuse repeats their error at every
    step. So when the residual stops shrinking, the method returns to its record and retreats to a
    shorter horizon and more samples, ending if need be at plain value iteration.

    Without a discount, the residual also stays flat under perfect samples, while the values drift
    towards the price of a better action. Then the method leaps ahead and does not retreat.
    """

    def __init__(
        self,
        model: Model,
        gamma: float,
        sub_solver: str | None,
        inner_gamma: float | None,
        samples: int | None,
        mode: Mode | None,
        noise: Callable[[Tensor], Tensor] | None,
        seed: int | None,
    ) -> None:
        sub_solver = "pooled" if sub_solver is None else sub_solver
        check_choice("sub_solver", sub_solver, tuple(SUB_SOLVERS))
        self.sub_solver = SUB_SOLVERS[sub_solver]
        if inner_gamma is None:
            inner_gamma = min(gamma, self.sub_solver.discount)
        if check_number("inner_gamma", inner_gamma) >= 1:
            raise ValueError(f"inner_gamma must be below 1, got {inner_gamma}")
        if inner_gamma > gamma:
            raise ValueError(
                f"inner_gamma must be at most {gamma}, the discount, got {inner_gamma}"
            )
        samples = self.sub_solver.samples if samples is None else samples
        check_count("samples", samples)
        self.model = model
        self.gamma = gamma
        self.inner_gamma = float(inner_gamma)
        self.samples = int(samples)
        mode = "reuse" if mode is None else mode
        self.loop = Loop(self._draw, mode=mode, noise=noise, seed=seed, queries=model.queries)

    def run(self, eps: float, max_queries: int) -> tuple[Backup, Failure | None]:
        """The best backup found and, if it does not certify ``eps``, the reason."""
        model, queries = self.model, self.model.queries
        best = record = last = current = Backup(
            model, model.rewards.new_zeros(model.size), self.gamma
        )
        record_span, misses, next_gain_test, leap = record.span, 0, 0, None
        while best.error_bound > eps:
            if current.lost_in_rounding(eps):
                return best, Failure.ROUNDING
            due = leap is not None or (misses and next_gain_test <= queries.full)
            if self.gamma == 1 and due and queries.full < max_queries - 2:
                next_gain_test = 2 * queries.full
                if gains_differ(model, current, current.values - last.values, eps):
                    return current, Failure.GAINS_DIFFER
            products = self.sub_solver.products(self.inner_gamma) if self.inner_gamma else 0
            if queries.full + products >= max_queries:
                return best, Failure.BUDGET

            values = self._step(current) if leap is None else current.values + leap
            # Constants change neither policy nor certificate, and small values round less.
            last, current, leap = current, Backup(model, values - values.mean(), self.gamma), None
            if current.error_bound < best.error_bound:
                best = current
            if current.span < self._required_rate() ** (misses + 1) * record_span:
                record, record_span, misses = current, current.span, 0
            else:
                misses += 1
            if misses < _ALLOWED_MISSES:
                continue
            if self.gamma == 1 and current.span <= _FLAT_GROWTH * record_span:
                leap = _leap(model, last, current)
            if leap is not None:
                record, misses = current, 0
            elif self.inner_gamma > 0:
                current, misses = record, 0
                self._retreat()
        return best, None

    def _step(self, backup: Backup) -> Tensor:
        if self.inner_gamma == 0:
            # Undiscounted value iteration circles for ever on a periodic chain unless damped.
            return backup.values + (0.5 if self.gamma == 1 else 1.0) * backup.residual
        advantages = backup.advantages - backup.low
        solution = self.loop.solve(
            lambda blocks: (
                backup.values
                + self.sub_solver.solve(self.model, advantages, self.inner_gamma, blocks)
            )
        )
        # The exact solution lies above the iterate, so anything below it is error.
        return torch.maximum(backup.values, solution)

    def _required_rate(self) -> float:
        """The factor by which the residual must shrink each step, on average."""
        if self.gamma == 1:
            # No rate is guaranteed here, and a slow chain is slower still after a retreat.
            return 1 - (1 - self.inner_gamma) / 100
        exact_rate = (self.gamma - self.inner_gamma) / (1 - self.inner_gamma)
        return max(0.9, math.sqrt(exact_rate))

    def _retreat(self) -> None:
        self.inner_gamma = max(0.0, 2 * self.inner_gamma - 1)
        self.samples = max(self.samples, min(2 * self.samples, _MAX_SAMPLES))
        if self.loop.mode == "reuse" and self.inner_gamma > 0:
            self.loop.current = self._draw(self.loop.generator, self.loop.current)

    def _draw(self, generator: torch.Generator, kept: list[Block] | None = None) -> list[Block]:
        blocks = self.sub_solver.blocks(self.inner_gamma)
        return draw_blocks(self.model, blocks, self.samples, generator, kept or ())


def _leap(model: Model, last: Backup, current: Backup) -> Tensor | None:
    """The last step, repeated for as long as the residual stays flat; None if it is not flat.

    Advantages are linear in the values, so the search takes no product.
    """
    slope = current.advantages - last.advantages

    def flat(steps: int) -> bool:
        residual = model.maximum(torch.add(current.advantages, slope, alpha=steps))
        return span(residual - current.residual) <= _FLAT_CHANGE * current.span

    if not flat(_FLAT_STEPS) or flat(_LONGEST_LEAP):
        return None
    steps = bisect.bisect(range(_LONGEST_LEAP), False, _FLAT_STEPS, key=lambda n: not flat(n)) - 1
    return steps * (current.values - last.values)
