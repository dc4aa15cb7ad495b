"""Scores fits of a path, any number in one sweep of the validation data."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, Unpack, row_count, take
from torch_reuse._data.numeric import check_column_order
from torch_reuse._data.sources import open_source
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.problem import Problem
from torch_reuse._solver.memory import row_bytes
from torch_reuse.framework import Queries

Score = Callable[..., Any]

_BLOCK_VALUES = 1 << 21
_KEPT_BYTES = 256 << 20


class Scorer:
    """Checks the first validation batch when it is made, so that a mistake costs no fit."""

    def __init__(
        self, fit: Fit, loader: Any, score: Score | None, unpack: Unpack | None, often: bool
    ) -> None:
        """If it is to sweep ``often``, it keeps the encoded rows as long as they are few."""
        self._kept: list[tuple[Batch, Batch]] = []
        self._room, self._swept = float(_KEPT_BYTES * often), False
        model, self._ranks, self._score = fit.problem.model, fit.ranks, score
        self._training = fit.problem
        with _blaming_validation():
            source = open_source(
                loader, unpack, getattr(model, "in_features", None), fit.ranks.count > 1
            )
            check_column_order(fit.problem.source.column_names, source.column_names)
            self._problem = Problem(model, fit.problem.criterion, source, fit.ranks, Queries())
            batches = self._problem.open(fit.parameters.trained(), source.sweep())
            self._blocks = self._read(batches)
            first: list[Batch] = []
            self._ranks.each(lambda: first.extend(itertools.islice(self._blocks, 1)))
        self._blocks = itertools.chain(first, self._blocks)
        # In the arithmetic that a pass over these rows would begin with.
        request = self._problem.first_request()
        self._precise, self._shift = request.precise, None if request.precise else request.shift
        if score is not None:
            _check_score(score, weighted=self._problem.sample.weight is not None)

    def _read(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Checked rows that count, few enough to be converted to float64."""
        problem, structure = self._problem, self._problem.structure
        for batch, name in problem.named(problem.checked(batches)):
            dense = batch.inputs[0].numel() if isinstance(batch.inputs, Tensor) else 0
            size = max(1, _BLOCK_VALUES // (dense + problem.objective.outputs))
            for first in range(0, row_count(batch), size):
                block = take(batch, slice(first, first + size))
                if structure.bare:
                    problem.check_features(block, lambda row: name(first + row))  # noqa: B023
                block = structure.rows(block)
                counted = structure.counted(block)
                block = (
                    block
                    if counted is None or len(counted) == row_count(block)
                    else take(block, counted)
                )
                if row_count(block):
                    yield block

    def _encoded(self) -> Iterator[tuple[Batch, Batch]]:
        """Each block as given and as encoded."""
        if self._swept and self._room > 0:
            yield from self._kept
            return
        objective = self._training.objective
        blocks = self._read(self._problem.source.sweep()) if self._swept else self._blocks
        self._swept = True
        for block in blocks:
            # Indexing copies the rows, whose memory a loader may fill again.
            block = (
                take(block, torch.arange(row_count(block), device="cpu"))
                if self._room > 0
                else block
            )
            rows = objective.encode(block)
            if self._precise:
                rows = objective.widened(rows)
            elif objective.width:
                rows = rows._replace(
                    inputs=rows.inputs.shifted(self._shift, rows.inputs.arithmetic(False))
                )
            if rows.weight is not None and rows.weight.ndim > 1:  # not the training rows' scales
                rows = rows._replace(weight=block.weight.reshape(rows.weight.shape).to(rows.weight))
            self._room -= row_count(rows) * row_bytes(rows)
            self._kept = (
                [*self._kept, (block._replace(inputs=None), rows)] if self._room > 0 else []
            )
            yield block, rows

    def _predictions(
        self, points: Sequence[Tensor]
    ) -> Iterator[tuple[Batch, Batch, Iterator[Tensor]]]:
        """The same, with the predictors at every point."""
        objective = self._training.objective
        with _blaming_validation():
            for block, rows in self._encoded():
                yield block, rows, objective.predictors(rows, points, self._shift)

    def scores(self, points: Sequence[Tensor]) -> tuple[float, ...]:
        return self._losses(points) if self._score is None else self._custom(points, self._score)

    def _losses(self, points: Sequence[Tensor]) -> tuple[float, ...]:
        objective = self._training.objective
        loss, weight = objective.loss, self._problem.encoded_sample.weight
        # With a weight for each output, each is a mean of its own.
        columns = objective.outputs if weight is not None and weight.ndim > 1 else 1
        totals, mass = objective.zeros(len(points), columns), objective.zeros(columns)

        def read() -> None:
            for _, (_, y, weight, _), outputs in self._predictions(points):
                if columns > 1:
                    totals.add_(
                        torch.stack([loss.elements(z, y, weight)[0].sum(0) for z in outputs])
                    )
                    mass.add_(weight.sum(0) * loss.row_mass(y))
                else:
                    totals.add_(torch.stack([loss.total(z, y, weight) for z in outputs])[:, None])
                    mass.add_(loss.mass(y, weight))

        self._ranks.add_up(read, [totals, mass])
        if not mass.any():
            raise ValueError(_NOTHING)
        return tuple(
            ((totals / mass).where(mass > 0, 0) if loss.averages else totals).sum(1).tolist()
        )

    def _custom(self, points: Sequence[Tensor], score: Score) -> tuple[float, ...]:
        dtype, tail = self._training.objective.dtype, self._training.structure.tail

        def read() -> list[list[Tensor]]:
            # Targets are copied because a loader may reuse its buffers.
            return [
                [(tail(z).reshape(len(z), -1) if tail else z).to("cpu", dtype) for z in outputs]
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


@contextmanager
def _blaming_validation() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in the validation data, {error}") from error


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
