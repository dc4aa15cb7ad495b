"""Least squares on few columns: one pass gathers all that any penalty needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective
from torch_reuse._penalties.nonsmooth import ElasticNet
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.gram.least_squares import LeastSquares


class _Strengths(NamedTuple):
    """Each column's, and the bias's decay if there is a bias."""

    l2: np.ndarray
    l1: np.ndarray
    decay: float | None


class Solution(NamedTuple):
    """``gap`` is a rigorous bound on the relative gap."""

    point: Tensor
    value: float
    slope: float
    gap: float


class NormalEquations:
    """Watches a pass. It answers for a penalty only what a duality gap confirms."""

    def __init__(self, objective: LinearObjective, sample: Batch, tol: float) -> None:
        self._objective, self._tol = objective, tol
        # Large means would cost the sums their digits.
        self._shift = sample.inputs.typical_shift()
        self._level = _targets(sample).nan_to_num(0, 0, 0).sort(0).values[row_count(sample) // 2]
        outputs, width = objective.outputs, objective.width
        self._gram, self._cross = objective.zeros(width, width), objective.zeros(1 + outputs, width)
        self._totals = objective.zeros(2, 1 + outputs)
        self._reduced: dict[float | None, tuple[LeastSquares, np.ndarray, np.ndarray, float]] = {}
        self._latest = np.zeros((outputs, width))

    @staticmethod
    def pay(objective: Objective, sample: Batch, fits: int) -> bool:
        """Whether gathering them costs less than the passes of so many fits."""
        values = sample.inputs.row_cost + tuning.GRAM_ROW_COST
        cheap = objective.width**2 <= min(
            tuning.WIDEST_GRAM**2, tuning.ENTRIES_PER_VALUE * fits * values
        )
        return cheap and objective.ranks == 1 and objective.wide == torch.float64

    def add(self, rows: Batch) -> None:
        wide, width = self._objective.wide, self._objective.width
        size = max(4 * width, int(tuning.GRAM_BLOCK_VALUES / (1 + rows.inputs.stored_per_row)))
        for start in range(0, row_count(rows), size):
            block = take(rows, slice(start, start + size))
            x, y = block.inputs.shifted(self._shift, wide), _targets(block) - self._level
            y = torch.cat([torch.ones_like(y[:, :1]), y], 1)
            weighted = y if block.weight is None else y * block.weight[:, None]
            self._gram += x.gram(weighted[:, 0], y.new_zeros(width), wide)
            self._cross += x.rmatmul(weighted)
            self._totals += torch.stack([weighted.sum(0), (weighted * y).sum(0)])

    def _without_bias(
        self, decay: float | None
    ) -> tuple[LeastSquares, np.ndarray, np.ndarray, float]:
        """The problem once the bias is solved for; the means of x and y; the bias's curvature.

        ``decay`` is the bias's, or None if there is no bias.
        """
        if decay not in self._reduced:
            mass = float(self._totals[0, 0])
            gram, cross, totals = (
                s.cpu().numpy() / mass for s in (self._gram, self._cross, self._totals)
            )
            divisor = mass * self._objective.outputs if self._objective.loss.averages else 1.0
            x, y, curvature = cross[0], totals[0, 1:], 2 * mass / divisor
            centred = gram - np.outer(x, x), cross[1:] - np.outer(y, x), totals[1, 1:] - y**2
            x = x if self._shift is None else x + self._shift.cpu().numpy()
            y = y + (self._level - self._objective.fixed_bias).cpu().numpy()
            left = 1.0 if decay is None else decay / (curvature + decay)  # of the mean residual
            means = np.outer(x, x), np.outer(y, x), y**2
            parts = (curvature * (a + left * b) for a, b in zip(centred, means, strict=True))
            self._reduced = {decay: (LeastSquares(*parts), x, y, curvature)}
        return self._reduced[decay]

    def _strengths(self, penalties: Sequence[Penalty]) -> list[_Strengths | None]:
        """None for a penalty of which they do not say all."""
        stack = torch.stack([part for one in penalties for part in (one.l2, one.growth)])
        weights, bias = self._objective.split(stack.view(len(penalties), 2, -1).cpu())
        plain = (weights == weights[:, :, :1]).flatten(1).all(1) & weights[:, :, 0].any(1).all(1)
        decays: list[Any] = [None] * len(penalties)
        if bias is not None:
            plain &= (bias[:, 0] == bias[:, 0, :1]).all(1) & ~bias[:, 1].any(1)
            decays = bias[:, 0, 0].tolist()
        found = zip(penalties, plain.tolist(), weights[:, :, 0].numpy(), decays, strict=True)
        return [
            _Strengths(l2, l1, decay) if fits and type(one) in (Penalty, ElasticNet) else None
            for one, fits, (l2, l1), decay in found
        ]

    def take(self, penalty: Penalty) -> bool:
        return self._strengths([penalty])[0] is not None

    def largest_l1(self, unit: Penalty) -> float | None:
        """The multiple of ``unit``'s L1 term that zeroes every weight."""
        (found,) = self._strengths([unit])
        if found is None or not found.l1.all():
            return None
        return float((abs(self._without_bias(found.decay)[0].cross) / found.l1).max())

    def solve(self, penalties: Iterator[Penalty]) -> Iterator[Solution | None]:
        """In order, each from the one before. Small ones are confirmed many at a time."""
        while some := [*islice(penalties, 1 + tuning.GRAM_BLOCK_VALUES // self._objective.size)]:
            # The bias's decay shapes the reduced problem.
            for plain, alike in groupby(self._strengths(some), lambda one: one and [one.decay]):
                run: list[Any] = [*alike]
                yield from self._solve_alike(run) if plain else [None] * len(run)

    def _solve_alike(self, strengths: list[_Strengths]) -> list[Solution | None]:
        decay = strengths[0].decay
        l2, l1 = np.stack([(one.l2, one.l1) for one in strengths], 1)[:, :, None]
        with np.errstate(all="ignore"):  # whatever goes wrong shows in the gap
            squares, x, y, curvature = self._without_bias(decay)
            exact = np.stack([self._minimise(squares, one) for one in strengths])
            weights, bias, lost = self._stored(exact), None, 0.0
            if decay is not None:
                best = curvature / (curvature + decay) * (y - weights @ x)
                bias = torch.from_numpy(self._stored(best))
                lost = (curvature + decay) / 2 * (bias.numpy() - best) ** 2
            most, gain = squares.gain(exact, l2, l1), squares.gain(weights, l2, l1) - lost
            doubt = squares.gap(exact, l2, l1) + squares.rounding(exact)
            bound = doubt + np.maximum(most - gain, 0)
            # If zero weights are as good as the optimum, all that can be asked is to match them.
            loss = squares.total
            scale = np.where(
                most + doubt <= tuning.NO_GAIN * loss, tuning.BASELINE_SCALE * loss, gain
            )
            confirmed = ((bound <= self._tol * scale) & (scale < np.inf)).all(1)
            slope = squares.cross - weights @ squares.gram - l2 * weights
            slope -= np.where(weights == 0, slope.clip(-l1, l1), l1 * np.sign(weights))
            gap = np.where(bound > 0, bound / scale, 0.0).max(1)
            figures = np.stack(
                [(loss / 2 - gain).sum(1), np.linalg.norm(slope, axis=(1, 2)), gap], 1
            )
        points = self._objective.join(torch.from_numpy(weights), bias).to(self._objective.device)
        answers = zip(confirmed, points, figures.tolist(), strict=True)
        return [Solution(point, *known) if good else None for good, point, known in answers]

    def _minimise(self, squares: LeastSquares, strengths: _Strengths) -> np.ndarray:
        with suppress(np.linalg.LinAlgError):
            found = squares.minimise(self._latest, strengths.l2, strengths.l1)
            self._latest = found if np.isfinite(found).all() else self._latest
        return self._latest

    def _stored(self, values: np.ndarray) -> np.ndarray:
        """As the model would hold them."""
        single = self._objective.dtype == torch.float32
        return values.astype(np.float32).astype(np.float64) if single else values


def _targets(rows: Batch) -> Tensor:
    return rows.targets if rows.offset is None else rows.targets - rows.offset
