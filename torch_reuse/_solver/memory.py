"""The one model of the memory that a fit takes on its device, the model and the data aside."""

from __future__ import annotations

import torch

from torch_reuse._data.batch import Batch, columns, row_count
from torch_reuse._data.devices import free_memory, wide_dtype
from torch_reuse._data.sources.kinds import SLICE_BYTES
from torch_reuse._objective.grams import WAITING_BYTES, Packing
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.objective import Objective
from torch_reuse._solver import tuning

# How many arrays of each kind exist at once. They were counted on a simulated device, and are
# taken to be float64, which any fit may come to need.
_ITEM_BYTES = 8
_CACHE_COPIES = 2  # of the cached rows, besides those fetched: shifted, widened or in batches
_CACHE_OUTPUTS = 18  # of their predictors: derivatives at three points, and the line search's
_BLOCK_COPIES, _BLOCK_OUTPUTS = 3, 6  # the same two for the block that a pass works on
_VECTORS = 48  # as long as the parameters, besides the L-BFGS pairs
_FEWEST_VECTORS = 12  # that even the leanest fit holds
_MATRICES = 4  # for each output: its Gram matrix and factor, while the next ones are built
_GATHERED_SETS = 3  # the Gram matrices, their factors, and the next Gram matrices
_TABLES = 12  # with a row and a column for each parameter, while a small metric is tabulated


def refuse_too_large(parameters: int, device: torch.device, free: float | None = None) -> None:
    """Raise if no choice of solver or cache could fit so many parameters in the free bytes."""
    needed = _FEWEST_VECTORS * wide_dtype(device).itemsize * parameters
    if needed > (free := free or free_memory(device) or needed):
        raise ValueError(
            f"fitting {parameters:,} parameters takes at least {needed / 2**20:,.0f} MiB of memory "
            f"on {device}, and {free / 2**20:,.0f} MiB is free. Use fewer columns or outputs: drop "
            "a column that names each row, merge rare levels or classes, or train fewer layers"
        )


def row_bytes(batch: Batch, least_item_size: int = 1) -> float:
    sizes = (c.nbytes * max(1, least_item_size / c.dtype.itemsize) for c in columns(batch))
    return sum(sizes) / row_count(batch)


def per_cached_row(objective: Objective, sample: Batch) -> float:
    """``sample`` holds some encoded rows."""
    outputs = of_predictors(objective.outputs)
    return row_bytes(sample, 4) + _CACHE_COPIES * row_bytes(sample, _ITEM_BYTES) + outputs


def of_predictors(count: int) -> float:
    """For so many cached rows times outputs."""
    return _CACHE_OUTPUTS * _ITEM_BYTES * count


def of_solver(objective: Objective) -> float:
    """Its vectors and its metric, if that comes from the cache."""
    vector = _ITEM_BYTES * objective.size
    pairs = min(2 * tuning.MOST_PAIRS * vector, tuning.PAIRS_BYTES)
    metric = min(_MATRICES * vector * objective.width, 2 * tuning.METRIC_BYTES)
    if objective.width and objective.loss.couples and objective.size <= tuning.SMALL_MODEL:
        metric += _TABLES * vector * objective.size
    return _VECTORS * vector + pairs + metric


def of_gathering(objective: Objective, rows: int, precise: bool = False) -> float:
    """What a solver takes besides, if passes over so many rows gather its metric."""
    blocks = objective.outputs + min(objective.outputs, tuning.MOST_MIXTURES)
    values = _GATHERED_SETS * blocks * Packing(objective.width, objective.device).size
    waiting = min(WAITING_BYTES, _ITEM_BYTES * rows * objective.width)
    return values * (8 if precise else 4) + 2 * waiting


def of_pass(objective: Objective, sample: Batch, rows: int) -> float:
    """A network's activations are not known."""
    if not isinstance(objective, LinearObjective):
        return 0.0
    outputs = _BLOCK_OUTPUTS * _ITEM_BYTES * objective.outputs
    block = min(rows, objective.block_rows(sample.inputs))
    in_transit = 2 * min(rows * row_bytes(sample), SLICE_BYTES) * (objective.device.type != "cpu")
    return block * (_BLOCK_COPIES * row_bytes(sample, _ITEM_BYTES) + outputs) + in_transit
