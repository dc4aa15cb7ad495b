"""Sets aside the few rows with a far-out value as a pass goes by, for the solver to treat exactly.

They still count in the loss and the gradient, but not in the curvature, which they would swamp.
"""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import Sums

# The solver factors a matrix over the rows' predictors, and keeps a step for each of those.
_MOST_ROWS, _MOST_PREDICTORS, _MOST_VALUES = 16, 512, 1 << 24


def capacity(objective: Objective) -> int:
    """How many rows can be set aside."""
    predictors = min(_MOST_PREDICTORS, _MOST_VALUES // objective.size)
    return min(_MOST_ROWS, predictors // objective.outputs)


def beyond(x: Matrix, reach: Tensor) -> Tensor:
    """Which rows are far out. ``reach`` has a size for each column, which may be infinite."""
    return x.squared_norms(reach**-2) > 1


def new_sums(objective: Objective) -> Sums:
    # Rows do not add up over ranks as sums do, so each rank fills a table of its own.
    shape = objective.ranks, capacity(objective), objective.width + 3 * objective.outputs
    return {"far_rows": objective.zeros(*shape), "far_counts": objective.zeros(objective.ranks)}


def _slots(table: Tensor, width: int) -> tuple[Tensor, ...]:
    """The table's columns for the inputs, the targets, the weights and the offsets."""
    return table.split([width, *[(table.shape[1] - width) // 3] * 3], 1)


def set_aside(
    objective: Objective, sums: Sums, reach: Tensor, rows: Batch
) -> tuple[list[Batch], Batch | None]:
    """The runs of rows between the far ones, and the far ones. Waits for the device."""
    places = beyond(rows.inputs, reach).nonzero()[:, 0]
    if not len(places):
        return [rows], None
    first = int(sums["far_counts"][objective.rank])
    sums["far_counts"][objective.rank] += len(places)
    if first + len(places) > capacity(objective):
        return [rows], None
    far = take(rows, places)
    table = sums["far_rows"][objective.rank, first : first + len(places)]
    # A cache may have weights where the data has none, so a missing part is stored as ones.
    for slot, part in zip(_slots(table, objective.width), far, strict=True):
        values = slot.new_ones(1, 1) if part is None else as_matrix(part).dense(objective.wide)
        slot[:, : values.shape[1]] = values
    edges = pairwise([-1, *places.tolist(), row_count(rows)])
    return [take(rows, slice(last + 1, end)) for last, end in edges if last + 1 < end], far


def finish(sums: Sums) -> Tensor | None:
    """A table of the far rows, or None if they were too many."""
    tables, counts = sums["far_rows"], sums["far_counts"].long().tolist()
    if sum(counts) > tables.shape[1]:
        return None
    return torch.cat([table[:count] for table, count in zip(tables, counts, strict=True)])


def as_rows(table: Tensor, like: Batch) -> Batch:
    """The table's rows, with the parts and shapes of other encoded rows."""
    inputs, *slots = _slots(table, like.inputs.shape[1])

    def read(slot: Tensor, part: Tensor | None) -> Tensor | None:
        if part is None:
            return None
        return slot[:, : part.shape[1:].numel()].reshape(-1, *part.shape[1:]).to(part.dtype)

    return Batch(as_matrix(inputs.contiguous()), *map(read, slots, like[1:]))
