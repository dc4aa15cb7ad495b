"""Notices a loop that ignores the third item of its batches, which the fit reads as weights."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._fit.problem import Problem
from torch_reuse._objective.objective import flatten
from torch_reuse._objective.passes import Request
from torch_reuse._training_loop.audit import gradient_matrix
from torch_reuse._training_loop.record import Record

# Means of batches never add up exactly, so the loop's gradient need only be this much nearer.
_NEARER = 0.3
_IGNORED = (
    "the third item of each batch is fitted as row weights, but the loss in the training loop "
    "ignores it. If it is not a weight, drop it: ReuseCatalyst(..., unpack=lambda b: b[:2]). If it "
    "is, the fit is the weighted one all the same."
)


class IgnoredWeights:
    """Compares one epoch's gradient with the exact ones, with and without the weights."""

    def __init__(self, problem: Problem) -> None:
        self._problem, objective = problem, problem.objective
        self._request = Request(flatten(objective.parameters), precise=True)
        self._sums = [objective.new_sums(self._request) for _ in range(2)]
        self._found = objective.zeros(objective.size)

    def add(self, records: list[Record], lengths: list[int]) -> None:
        gradients = gradient_matrix(records, self._problem.objective.parameters).to(self._found)
        shares = lengths if self._problem.objective.loss.averages else [1] * len(lengths)
        self._found += gradients.new_tensor(shares) @ gradients

    def watch(self, batch: Batch, weighted: Batch | None) -> None:
        objective = self._problem.objective
        plain = objective.encode(batch._replace(weight=None))
        for sums, rows in zip(self._sums, (weighted, plain), strict=True):
            if rows is not None:
                objective.add(sums, self._request, rows)

    def conclude(self) -> None:
        finish = self._problem.objective.finish
        weighted, plain = (_unit(finish(sums, self._request).gradient) for sums in self._sums)
        found = _unit(self._found)
        differ = (weighted - plain).norm() > 100 * torch.finfo(torch.float32).eps
        if differ and (found - plain).norm() < _NEARER * (found - weighted).norm():
            warnings.warn(_IGNORED, stacklevel=2)


def _unit(vector: Tensor) -> Tensor:
    return vector / vector.norm()
