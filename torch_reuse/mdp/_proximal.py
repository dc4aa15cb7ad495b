"""The proximal reward method, with the safeguard that makes any samples safe to reuse."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_reuse.framework import Loop, Mode
from torch_reuse.mdp._certificate import Backup, gains_differ
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._samples import Block, draw_blocks
from torch_reuse.mdp._sub_solvers import SubSolver

_ALLOWED_MISSES = 4
_MAX_SAMPLES = 1024


class ProximalRewardMethod:
    """Solves an MDP through sub-problems with the smaller discount ``inner_gamma``.

    Samples that misrepresent the MDP can stall or diverge, and reuse repeats their error at every
    step. So when the residual stops shrinking, the method returns to its record and retreats to a
    shorter horizon and more samples, ending if need be at plain value iteration.
    """

    def __init__(
        self,
        model: Model,
        gamma: float,
        sub_solver: SubSolver,
        *,
        inner_gamma: float,
        samples: int,
        mode: Mode,
        noise: Callable[[Tensor], Tensor] | None,
        seed: int | None,
    ) -> None:
        self.model = model
        self.gamma = gamma
        self.sub_solver = sub_solver
        self.inner_gamma = inner_gamma
        self.samples = samples
        self.loop = Loop(self._draw, mode=mode, noise=noise, seed=seed, queries=model.queries)

    def run(self, eps: float, max_queries: int) -> tuple[Backup, str | None]:
        """The best backup found and, if it does not certify ``eps``, the reason."""
        model, queries = self.model, self.model.queries
        best = record = current = Backup(model, model.rewards.new_zeros(model.size), self.gamma)
        misses = next_gain_test = 0
        while best.error_bound > eps:
            if current.span <= current.rounding and 2 * current.scale * current.rounding > eps / 2:
                return best, "rounding error hides any further progress. Raise eps."
            if self.gamma == 1 and misses and next_gain_test <= queries.full < max_queries - 2:
                next_gain_test = 2 * queries.full
                if gains_differ(model, current, eps):
                    return current, (
                        "the optimal gain differs between states. "
                        "Solve each closed class of states alone, or use solve_discounted."
                    )
            products = self.sub_solver.products(self.inner_gamma) if self.inner_gamma else 0
            if queries.full + products >= max_queries:
                return best, f"it reached max_queries={max_queries}. Raise that, or eps."

            values = self._step(current)
            # Constants change neither policy nor certificate, and small values round less.
            current = Backup(model, values - values.mean(), self.gamma)
            if current.error_bound < best.error_bound:
                best = current
            if current.span < self._required_rate() ** (misses + 1) * record.span:
                record, misses = current, 0
            else:
                misses += 1
            if misses >= _ALLOWED_MISSES and self.inner_gamma > 0:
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
