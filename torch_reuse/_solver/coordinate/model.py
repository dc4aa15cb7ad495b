"""The objective's quadratic model on sparse rows, minimised one column at a time."""

from __future__ import annotations

import math
from itertools import pairwise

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


class Columns:
    """The rows by columns, longest first, in which order sweeps gain most.

    Attributes:
        order: the column that is at each place.
    """

    def __init__(self, x: CSR) -> None:
        counts = torch.bincount(x.columns, minlength=x.width).numpy()
        self.order = np.argsort(-counts, kind="stable")
        starts, ends = np.append(0, counts[self.order].cumsum()), np.empty_like(counts)
        ends[self.order], entries = starts[:-1], x.arrays[2]
        self.arrays = starts, np.empty(len(entries), np.int32), np.empty_like(entries)
        kernels.transpose(x.arrays, ends, *self.arrays[1:])
        self.weighted = np.empty(len(entries))

    def moments(self, residual: Tensor, curvature: Tensor) -> np.ndarray:
        """As the kernel gives them. It overwrites ``weighted``."""
        starts, sums = self.arrays[0], np.empty((3, len(self.order)))
        work = starts + tuning.COLUMN_ENTRIES * np.arange(len(starts))
        shares = np.linspace(0, work[-1], torch.get_num_threads() + 1)
        spans = [*pairwise(np.searchsorted(work, shares))]
        arguments = residual.numpy(), curvature.numpy(), self.weighted, sums
        run_tasks(lambda i: kernels.moments(self.arrays, *spans[i], *arguments), len(spans))
        return sums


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
        self.fall = level**2 / of_bias / 2

        spreads = np.maximum(squares - means**2 / of_bias, tuning.LEAST_CENTRED * squares)
        decay, weights = l2.numpy()[order], point.numpy()[order]
        self._model = np.stack([slopes, means, spreads + decay + tuning.VANISHED, decay])
        self._moved = weights, np.zeros(len(residual)), np.array([level]), np.zeros(len(order))
        kinked = penalty if isinstance(penalty, ElasticNet) else ElasticNet(l2, 0 * l2)
        self._kinks = np.stack([part.numpy()[order] for part in (kinked.slopes, *kinked.bounds)])
        # A weight that rests at zero is left there, since the next model shows if it should move.
        pull = abs(slopes - means * level / of_bias)
        self._working = np.flatnonzero((weights != 0) | (pull >= self._kinks[0]))

    def _in_order(self, by_place: np.ndarray, bias: float) -> Tensor:
        vector = np.full(len(self._point), bias)
        vector[self._columns.order] = by_place
        return torch.from_numpy(vector)

    def sweep(self, relaxation: float = 1.0) -> float:
        """Gives its own share of the fall."""
        columns = self._columns
        parts = self._working, self._model, self._kinks, self._moved, self._compliance
        gained = kernels.sweep(columns.arrays, columns.weighted, *parts, relaxation)
        self.fall += gained
        return gained / self.fall if self.fall else 0.0

    @property
    def minimum(self) -> Tensor:
        """As far as the sweeps have come."""
        bias = float(self._point[-1]) - self._moved[2][0] * self._compliance
        return self._in_order(self._moved[0], bias)

    @property
    def tilts(self) -> Tensor:
        """The model's least slopes, as the last sweep met them."""
        return self._in_order(self._moved[3], 0.0)
