"""Gathers a Gram matrix for each output during a pass, from the entries that hold its curvature.

Under softmax a few (row, class) entries a row hold nearly all the curvature. An entry is kept with
a chance in proportion to its curvature and weighted back, so the cost does not grow with the
number of classes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_reuse._data.matrices import Matrix
from torch_reuse._losses.softmax_hessian import SoftmaxForm
from torch_reuse._objective.passes import Gather, Grams, Sums

# Rows wait until there are this many for each output, since a matrix takes as long to read and
# write as a hundred of them take to multiply. They never take more than so many bytes.
_ENOUGH_ROWS, WAITING_BYTES = 400, 192 << 20
# Multiples of the golden ratio, in 24 bits, spread evenly over any run of rows.
_GOLDEN, _PERIOD = 10368889, 1 << 24
_STACKED_VALUES = 1 << 22  # in one batched product
KEYS = "grams", "gram_columns", "gram_totals"


@dataclass(frozen=True)
class Packing:
    """Stores each of a stack of square matrices as its upper triangle, one row after another."""

    width: int
    device: torch.device

    @property
    def size(self) -> int:
        return self.width * (self.width + 1) // 2

    @cached_property
    def diagonal(self) -> Tensor:
        """Where its entries lie."""
        steps = torch.arange(self.width, device=self.device)
        return steps * self.width - steps * (steps - 1) // 2

    @cached_property
    def _kept(self) -> Tensor:
        rows, columns = torch.triu_indices(self.width, self.width, device=self.device)
        return rows * self.width + columns

    @cached_property
    def _places(self) -> Tensor:
        steps = torch.arange(self.width, device=self.device)
        upper = ((self.diagonal - steps)[:, None] + steps).triu_()
        return torch.maximum(upper, upper.T).flatten()

    def pack(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(-2).gather(-1, self._kept.expand(*matrices.shape[:-2], -1))

    def unpack(self, packed: Tensor) -> Tensor:
        """Symmetric matrices."""
        full = packed.gather(1, self._places.expand(len(packed), -1))
        return full.view(-1, self.width, self.width)


class Entries(NamedTuple):
    outputs: Tensor
    rows: Tensor
    weights: Tensor

    @staticmethod
    def cat(parts: Sequence[Entries]) -> Entries:
        return Entries(*map(torch.cat, zip(*parts, strict=True)))


class GramSums(dict[str, Tensor]):
    """A pass's other sums, and those of the Gram matrices. Rows count once they are flushed."""

    def __init__(self, sums: Sums, gather: Gather, shift: Tensor | None, precise: bool) -> None:
        centres, dtype = gather.centres, gather.centres.dtype if precise else torch.float32
        self._packing = Packing(centres.shape[1], centres.device)
        super().__init__(
            sums,
            grams=centres.new_zeros((len(centres), self._packing.size), dtype=dtype),
            gram_columns=torch.zeros_like(centres),
            gram_totals=centres.new_zeros(len(centres)),
        )
        self._gather, self._shift = gather, shift
        self._centres = centres if shift is None else centres - shift
        self._chosen: list[Entries] = []
        self._waiting: list[tuple[Matrix, Entries]] = []
        self._seen = self._before = self._held = 0

    def choose(self, curvature: Tensor, softmax: SoftmaxForm | None) -> None:
        """Pick the entries of a batch's next rows. Waits for the device."""
        by_output, levels = curvature.T, self._gather.levels.to(curvature.dtype)
        if len(mixtures := self._gather.mixtures):
            assert softmax is not None
            by_output = torch.cat([by_output, softmax.hessian().along(mixtures).to(levels.dtype)])
        steps = self._seen + 1 + torch.arange(len(curvature), device=levels.device)
        draws = (steps * _GOLDEN % _PERIOD).to(levels.dtype) / _PERIOD
        outputs, rows = (by_output > levels[:, None] * draws).nonzero().T
        weights = by_output[outputs, rows].clamp(min=levels[outputs])
        self._chosen.append(Entries(outputs, rows + (self._seen - self._before), weights))
        self._seen += len(curvature)

    def add(self, x: Matrix) -> None:
        """Take the batch whose entries have been chosen."""
        entries, enough = Entries.cat(self._chosen), _ENOUGH_ROWS * len(self._centres)
        self._chosen, self._before = [], self._seen
        if len(entries.rows) >= enough:
            self._multiply(x, entries)
            return
        # Indexing copies the rows, whose memory a stream may fill again.
        used, rows = entries.rows.unique(return_inverse=True)
        self._waiting.append((x[used], entries._replace(rows=rows + self._held)))
        self._held += len(used)
        if self._held >= enough or self._held * x.nbytes >= WAITING_BYTES * len(x):
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            parts, entries = zip(*self._waiting, strict=True)
            self._waiting, self._held = [], 0
            self._multiply(type(parts[0]).cat(parts), Entries.cat(entries))

    def _multiply(self, x: Matrix, entries: Entries) -> None:
        """The CPU has a symmetric product for one output. Elsewhere launches count for more."""
        outputs, order = entries.outputs.sort(stable=True)
        by_output = Entries(outputs, entries.rows[order], entries.weights[order])
        (self._one_by_one if x.device.type == "cpu" else self._stacked)(x, by_output)

    def _stacked(self, x: Matrix, entries: Entries) -> None:
        """Pads the outputs' entries to one length, with zero weights."""
        grams, columns, totals = (self[key] for key in KEYS)
        starts = torch.searchsorted(entries.outputs, torch.arange(len(grams) + 1, device=x.device))
        longest, width = int(starts.diff().max()), x.shape[1]
        slots = starts[:-1, None] + torch.arange(longest, device=x.device)
        inside = slots < starts[1:, None]
        rows, weights = entries.rows[slots * inside], entries.weights[slots * inside] * inside
        totals += weights.sum(1, dtype=totals.dtype)
        dtype = x.arithmetic(grams.dtype == totals.dtype)
        step = max(1, _STACKED_VALUES // (width * (longest + width)))
        for first in range(0, len(grams) if longest else 0, step):
            span = slice(first, first + step)
            part = x[rows[span].flatten()].shifted(self._shift, dtype).dense(dtype)
            part = part.view(-1, longest, width)
            columns[span] += (weights[span, None].to(dtype) @ part)[:, 0]
            part = part.to(grams.dtype).sub_(self._centres[span, None].to(grams.dtype))
            part *= weights[span, :, None].sqrt().to(grams.dtype)
            grams[span] += self._packing.pack(part.mT @ part)

    def _one_by_one(self, x: Matrix, entries: Entries) -> None:
        grams, columns, totals = (self[key] for key in KEYS)
        runs = entries.outputs.unique_consecutive(return_counts=True)
        present, counts = torch.stack(runs).tolist()
        shares = entries.rows.split(counts), entries.weights.split(counts)
        table = x.strided if self._shift is None and x.dtype == grams.dtype else None
        for k, rows, weights in zip(present, *shares, strict=True):
            if table is not None and table.is_contiguous():  # spares a copy of the rows
                gram = x.gram(weights, self._centres[k], grams.dtype, rows)
                factors = weights.to(table.dtype)[None]
                sums = embedding_bag(rows[None], table, mode="sum", per_sample_weights=factors)
            else:
                part = x[rows].shifted(self._shift, x.arithmetic(grams.dtype == totals.dtype))
                gram = part.gram(weights, self._centres[k], grams.dtype)
                sums = part.rmatmul(weights[:, None])
            grams[k] += self._packing.pack(gram)
            columns[k] += sums[0]
            totals[k] += weights.sum(dtype=totals.dtype)

    def finish(self, divisor: float) -> Grams:
        self.flush()
        totals = self["gram_totals"][:, None]
        inverse = totals.reciprocal().where(totals > 0, 0)
        offsets = (self["gram_columns"] * inverse - self._centres).where(totals > 0, 0)
        packed = self["grams"].mul_(inverse.to(self["grams"].dtype))
        return Grams(self._gather, totals[:, 0] / divisor, packed, offsets)
