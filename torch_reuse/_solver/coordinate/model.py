"""The objective's quadratic model on sparse rows, minimised one column at a time."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_reuse._data.matrices.csr import CSR
from torch_reuse._kernels import columns as kernels
from torch_reuse._kernels.threads import run_tasks
from torch_reuse._penalties.nonsmooth import ElasticNet
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver import tuning
from torch_reuse._solver.batched.rows import Rows, Terms
from torch_reuse._solver.stopping.certificate import charge


class Columns:
    """The rows by columns, longest first, in which order sweeps gain most.

    Attributes:
        order: the column that is at each place.
        sizes: the root mean square of each place's entries.
    """

    def __init__(self, x: CSR) -> None:
        counts = torch.bincount(x.columns, minlength=x.width).numpy()
        self.order = np.argsort(-counts, kind="stable")
        starts, ends = np.append(0, counts[self.order].cumsum()), np.empty_like(counts)
        ends[self.order], entries = starts[:-1], x.arrays[2]
        self.arrays = starts, np.empty(len(entries), np.int32), np.empty_like(entries)
        kernels.transpose(x.arrays, ends, *self.arrays[1:])
        self.weighted, ones = np.empty(len(entries)), torch.from_numpy(np.ones(len(x)))
        self.sizes = np.sqrt(self.moments(ones, ones)[2] / np.maximum(np.diff(starts), 1))

    def moments(self, residual: Tensor, curvature: Tensor) -> np.ndarray:
        """As the kernel gives them. It overwrites ``weighted``."""
        starts, sums = self.arrays[0], np.empty((3, len(self.order)))
        work = starts + tuning.COLUMN_ENTRIES * np.arange(len(starts))
        shares = np.linspace(0, work[-1], torch.get_num_threads() + 1)
        spans = [*pairwise(np.searchsorted(work, shares))]
        arguments = residual.numpy(), curvature.numpy(), self.weighted, sums
        run_tasks(lambda i: kernels.moments(self.arrays, *spans[i], *arguments), len(spans))
        return sums


class _Moved(NamedTuple):
    """What the kernel's sweeps change."""

    weights: np.ndarray
    moves: np.ndarray
    level: np.ndarray
    tilts: np.ndarray


class Model:
    """Around ``point``. The bias is eliminated, which centres the columns and keeps them sparse.

    Attributes:
        gradient: the objective's at ``point``, without the penalty's term.
        fall: how far the sweeps so far have lowered the model.
    """

    def __init__(
        self, columns: Columns, rows: Rows, at: Terms, point: Tensor, penalty: Penalty
    ) -> None:
        self._columns, self._point, order = columns, point, columns.order
        residual, curvature = (rows.scale * part[0] for part in (at.residual, at.curvature))
        slopes, means, squares = columns.moments(residual, curvature)
        has_bias, l2 = rows.objective.has_bias, penalty.l2
        self.gradient = self._in_order(slopes, float(residual.sum())) + l2 * point
        of_bias = float(curvature.sum() + l2[-1]) + tuning.VANISHED if has_bias else math.inf
        self._compliance, level = 1 / of_bias, float(self.gradient[-1]) * has_bias
        self.fall, self._level = level**2 / of_bias / 2, level
        self._rows, self._penalty, self._curvature = rows, penalty, curvature

        spreads = np.maximum(squares - means**2 / of_bias, tuning.LEAST_CENTRED * squares)
        decay, weights = l2.numpy()[order], point.numpy()[order]
        self._model = np.stack([slopes, means, spreads + decay + tuning.VANISHED, decay])
        self._moved = _Moved(weights, np.zeros(len(residual)), np.array([level]), 0 * weights)
        kinked = penalty if isinstance(penalty, ElasticNet) else ElasticNet(l2, 0 * l2)
        self._kinks = np.stack([part.numpy()[order] for part in (kinked.slopes, *kinked.bounds)])
        if not rows.objective.loss.quadratic:
            # A rare column has no curvature once its rows saturate, and its step no limit.
            reach = tuning.TRUSTED_LOGITS / (columns.sizes + tuning.VANISHED)
            reach = np.maximum(reach, abs(weights))
            self._kinks[1:] = self._kinks[1:].clip(weights - reach, weights + reach)
        # A weight that rests at zero is left there, since the next model shows if it should move.
        pull = abs(slopes - means * level / of_bias)
        self._working = np.flatnonzero((weights != 0) | (pull >= self._kinks[0]))

    def _in_order(self, by_place: np.ndarray, bias: float) -> Tensor:
        vector = np.full(len(self._point), bias)
        vector[self._columns.order] = by_place
        return torch.from_numpy(vector)

    @property
    def minimum(self) -> Tensor:
        """As far as the sweeps have come."""
        bias = float(self._point[-1]) - self._moved.level[0] * self._compliance
        return self._in_order(self._moved.weights, bias)

    @property
    def moves(self) -> Tensor:
        """How the predictors change on the way there."""
        return torch.from_numpy(self._moved.moves - self._moved.level * self._compliance)

    def descend(self) -> bool:
        """Sweep until that adds little to the fall. Says whether it came to that."""
        sweeps = range(tuning.MOST_SWEEPS)
        return any(self._sweep() <= tuning.MINOR_SWEEP * self.fall for _ in sweeps)

    def level(self, target: float, budget: float) -> bool:
        """Sweep until the slopes allow a bound within ``target``, or the fall is beyond it.

        Says whether it came to either. ``budget`` is as :func:`charge` takes it.
        """
        for _ in range(tuning.LEVELLING_ROUNDS):
            trail = [self._moved.weights[self._working]]
            for _ in range(tuning.LEVELLING_SWEEPS):
                self._sweep()
                tilts = self._in_order(self._moved.tilts, 0.0)
                left = target - self.fall
                if left < 0 or 2 * charge(self._penalty, self._point, tilts, budget) <= left:
                    return True
                trail.append(self._moved.weights[self._working])
            self._extrapolate(torch.from_numpy(np.stack(trail)))
        return False

    def _sweep(self) -> float:
        columns = self._columns
        parts = self._working, self._model, self._kinks, tuple(self._moved), self._compliance
        gained = kernels.sweep(columns.arrays, columns.weighted, *parts)
        self.fall += gained
        return gained

    def _extrapolate(self, trail: Tensor) -> None:
        """Anderson's mixture of the latest sweeps, if it is lower. It crosses flat valleys."""
        changes = trail.diff(dim=0) * torch.from_numpy(self._model[2, self._working]).sqrt()
        mix = torch.linalg.solve_ex(changes @ changes.T, changes.new_ones(len(changes))).result
        weights, (_, lower, upper) = self._moved.weights.copy(), self._kinks[:, self._working]
        mixed = trail[-1] + mix / mix.sum() @ (trail[1:] - trail[-1])
        weights[self._working] = mixed.numpy().clip(lower, upper)

        step = self._in_order(weights, float(self._point[-1])) - self._point
        moves = self._rows.moves(step)[0]
        residuals = self._curvature * moves
        level = self._level + float(residuals.sum())
        rise = self.gradient @ step + (moves @ residuals + self._penalty.l2 @ step.square()) / 2
        fall = level**2 * self._compliance / 2 - float(rise)
        fall -= self._penalty.change(self._point, step)
        if fall > self.fall:
            moved = weights, moves.numpy(), np.array([level]), self._moved.tilts
            self.fall, self._moved = fall, _Moved(*moved)
