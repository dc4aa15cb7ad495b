"""L-BFGS pairs: what the last steps showed of the full data's curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_reuse._solver import tuning
from torch_reuse._solver.steps.krylov import Operator


@dataclass(frozen=True)
class Pairs:
    """Steps and changes of gradient, oldest first, one a row.

    They lie in a few blocks, so that each of the two loops is a few products, and a new pair
    copies only the last block.

    Attributes:
        products: ``steps @ changes.T``, where the step is the older of the two.
    """

    steps: tuple[Tensor, ...]
    changes: tuple[Tensor, ...]
    products: Tensor

    @property
    def latest_change(self) -> Tensor:
        return self.changes[-1][-1]

    def solve(self, gradient: Tensor, inner: Operator) -> Tensor:
        """The two-loop recursion around ``inner``, which stands for the inverse Hessian."""

        def solved_for(triangle: Tensor, right: Tensor, upper: bool) -> Tensor:
            return torch.linalg.solve_triangular(triangle, right[:, None], upper=upper)[:, 0]

        first = solved_for(self.products, _times(self.steps, gradient), upper=True)
        solved = inner(_plus(gradient, self.changes, -first))
        second = solved_for(self.products.T, first - _times(self.changes, solved), upper=False)
        return _plus(solved, self.steps, second)

    @property
    def support(self) -> Tensor:
        """Positive for the coordinates that any of the steps moved."""
        return reduce(torch.add, (block.abs().sum(0) for block in self.steps))

    def latest(self, count: int) -> Pairs:
        steps, changes = (_last(blocks, count) for blocks in (self.steps, self.changes))
        return Pairs(steps, changes, self.products[-count:, -count:])

    def update(self, multiply: Operator, kept: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """BFGS adds ``gained.T @ gained - lost.T @ lost`` to a matrix. Gives the two.

        ``multiply`` applies the matrix to a stack of vectors. With ``kept``, which must index all
        of :attr:`support`, everything is on those coordinates alone.
        """
        steps, gained = (
            torch.cat([block if kept is None else block.index_select(1, kept) for block in blocks])
            for blocks in (self.steps, self.changes)
        )
        moved, later = multiply(steps), (steps @ gained.T).tril(-1)
        root, failed = torch.linalg.cholesky_ex(moved @ steps.T + later @ later.T)
        # From a pair along which rounding has left no curvature, nothing more is taken away.
        sound = int((root.diagonal() > 0).cumprod(0).sum())  # CUDA may not report a NaN
        count = min(int(failed) - 1, sound) if failed else sound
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
    # Unit curvature keeps the triangular solves well scaled.
    step, change = step[None] / curvature**0.5, change[None] / curvature**0.5
    if pairs is None:
        return Pairs((step,), (change,), step @ change.T)
    pairs = pairs.latest(most_pairs(step.nbytes) - 1)
    steps, changes = _appended(pairs.steps, step), _appended(pairs.changes, change)
    products = pad(pairs.products, (0, 1, 0, 1))
    products[:, -1] = _times(steps, change[0])
    return Pairs(steps, changes, products)


def most_pairs(vector_bytes: int) -> int:
    return max(
        tuning.FEWEST_PAIRS, min(tuning.MOST_PAIRS, tuning.PAIRS_BYTES // (2 * vector_bytes))
    )


def _appended(blocks: tuple[Tensor, ...], row: Tensor) -> tuple[Tensor, ...]:
    if blocks[-1].nbytes + row.nbytes > tuning.PAIRS_BLOCK_BYTES[not row.is_cpu]:
        return *blocks, row
    return *blocks[:-1], torch.cat([blocks[-1], row])


def _last(blocks: tuple[Tensor, ...], count: int) -> tuple[Tensor, ...]:
    while (surplus := sum(map(len, blocks)) - count) > 0:
        blocks = blocks[1:] if surplus >= len(blocks[0]) else (blocks[0][surplus:], *blocks[1:])
    return blocks


def _times(blocks: tuple[Tensor, ...], vector: Tensor) -> Tensor:
    products = [block @ vector for block in blocks]
    return torch.cat(products) if products[1:] else products[0]


def _plus(vector: Tensor, blocks: tuple[Tensor, ...], multiples: Tensor) -> Tensor:
    for block, part in zip(blocks, multiples.split([*map(len, blocks)]), strict=True):
        vector = vector.addmv(block.T, part)
    return vector
