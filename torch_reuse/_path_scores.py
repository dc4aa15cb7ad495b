"""Scores all the fits of a path in one sweep of the validation data."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, Unpack, input_columns, row_count, take
from torch_reuse._data.matrices import as_matrix
from torch_reuse._data.sources import open_source
from torch_reuse._fit import validation
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.problem import Problem
from torch_reuse._objective.linear import LinearObjective
from torch_reuse.framework import Queries

Score = Callable[..., Any]

_BLOCK_VALUES = 1 << 21


class Scorer:
    """Checks the first validation batch when it is made, so that a mistake costs no fit."""

    def __init__(self, fit: Fit, loader: Any, score: Score | None, unpack: Unpack | None) -> None:
        model, self._ranks, self._score = fit.problem.model, fit.ranks, score
        try:
            source = open_source(
                loader, unpack, getattr(model, "in_features", None), fit.ranks.count > 1
            )
            self._problem = Problem(model, fit.problem.criterion, source, fit.ranks, Queries())
            self._batches = self._problem.open(fit.parameters.trained(), source.sweep())
            first = list(itertools.islice(self._batches, 1))
            self._ranks.each(lambda: self._check(first[0], 0) if first else None)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"in the validation data, {error}") from error
        self._batches = itertools.chain(first, self._batches)
        if score is not None:
            _check_score(score, weighted=self._problem.sample.weight is not None)

    def _check(self, batch: Batch, start: int) -> None:
        def name(row: int) -> int:
            return int(self._problem.source.names(torch.tensor([start + row], device="cpu")))

        validation.check_labels(batch, self._problem.objective.loss, name)
        if batch.weight is None:
            validation.check_inputs(batch, name)
        else:
            kept = batch.weight.reshape(-1).nonzero()[:, 0]
            validation.check_inputs(take(batch, kept), lambda row: name(int(kept[row])))

    def _blocks(self) -> Iterator[Batch]:
        """Checked rows of non-zero weight, few enough to be converted to float64."""
        objective, start = self._problem.objective, 0
        for batch in filter(row_count, self._batches):
            stored = sum(as_matrix(column).stored_per_row for column in input_columns(batch))
            size = max(1, int(_BLOCK_VALUES / (stored + objective.outputs)))
            for first in range(0, row_count(batch), size):
                block = take(batch, slice(first, first + size))
                try:
                    self._check(block, start + first)
                except ValueError as error:
                    raise ValueError(f"in the validation data, {error}") from error
                if block.weight is not None and not block.weight.all():
                    block = take(block, block.weight.reshape(-1).nonzero()[:, 0])
                if row_count(block):
                    yield block
            start += row_count(batch)

    def _predictions(self, points: Sequence[Tensor]) -> Iterator[tuple[Batch, Batch, list[Tensor]]]:
        """Each block as given and as encoded, with its outputs at every point."""
        objective = self._problem.objective
        for block in self._blocks():
            rows = objective.encode(block)
            if isinstance(objective, LinearObjective):
                rows = rows._replace(inputs=rows.inputs.shifted(None, objective.wide))
            yield block, rows, [objective.linearise(rows, point, None).z for point in points]

    def scores(self, points: Sequence[Tensor]) -> tuple[float, ...]:
        return self._losses(points) if self._score is None else self._custom(points, self._score)

    def _losses(self, points: Sequence[Tensor]) -> tuple[float, ...]:
        objective = self._problem.objective
        loss, totals, mass = objective.loss, objective.zeros(len(points)), objective.zeros()

        def read() -> None:
            for _, rows, outputs in self._predictions(points):
                totals.add_(
                    torch.stack([loss.total(z, rows.targets, rows.weight) for z in outputs])
                )
                mass.add_(loss.mass(rows.targets, rows.weight))

        self._ranks.add_up(read, [totals, mass])
        if not mass > 0:
            raise ValueError(_NOTHING)
        return tuple((totals / mass if loss.averages else totals).tolist())

    def _custom(self, points: Sequence[Tensor], score: Score) -> tuple[float, ...]:
        dtype = self._problem.objective.dtype

        def read() -> list[list[Tensor]]:
            # Targets are copied because a loader may reuse its buffers.
            return [
                [z.to("cpu", dtype) for z in outputs]
                + [
                    part.to("cpu", copy=True)
                    for part in (block.targets, rows.weight)
                    if part is not None
                ]
                for block, rows, outputs in self._predictions(points)
            ]

        blocks = [block for shard in self._ranks.gather(read) for block in shard]

        def apply() -> tuple[float, ...]:
            if not blocks:
                raise ValueError(_NOTHING)
            columns = list(zip(*blocks, strict=True))
            known = [torch.cat(column) for column in columns[len(points) :]]
            return tuple(float(score(torch.cat(z), *known)) for z in columns[: len(points)])

        return self._ranks.lead(apply)


_NOTHING = "every validation row has weight 0 or an ignored label: there is nothing to score"


def _check_score(score: Score, weighted: bool) -> None:
    arguments = ("outputs", "targets", "weight")[: 2 + weighted]
    try:
        inspect.signature(score).bind(*arguments)
    except ValueError:  # a built-in without a signature
        pass
    except TypeError:
        raise TypeError(
            f"for this validation data, score must be a function of ({', '.join(arguments)}); "
            f"got {score!r}"
        ) from None
