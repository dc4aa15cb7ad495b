"""Products with a block of feature rows, dense or sparse, on any device."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_reuse._data.batch import Column, take_column
from torch_reuse._data.devices import wide_dtype
from torch_reuse._data.sparse import SparseRows
from torch_reuse._kernels import products, sparse, symmetric
from torch_reuse._kernels.threads import run_tasks

_BLOCK_VALUES = 1 << 19
_PANEL_WIDTH = 192
_ENTRIES_PER_TASK = 1 << 16


def uses_kernels(device: torch.device) -> bool:
    return device.type == "cpu"


def shifted(x: Column, shift: Tensor | None, dtype: torch.dtype) -> Column:
    """``x - shift`` in the dtype of the arithmetic. Sparse rows are never shifted."""
    if isinstance(x, SparseRows):
        return x
    return x.to(dtype) if shift is None else x.to(dtype) - shift.to(dtype)


def _sparse_tasks(x: SparseRows) -> list[tuple[slice, tuple[Any, Any, Any]]]:
    count = max(1, min(torch.get_num_threads(), len(x.values) // _ENTRIES_PER_TASK))
    values = x.values if x.dtype in (torch.float32, torch.float64) else x.values.float()
    starts, columns = x.starts.long().numpy(), x.columns.contiguous().numpy()
    entries = values.contiguous().numpy()
    ends = [len(x) * task // count for task in range(count + 1)]
    return [
        (slice(first, last), (starts[first : last + 1], columns, entries))
        for first, last in zip(ends, ends[1:], strict=False)
    ]


def margins(x: Column, w: Tensor) -> Tensor:
    """``x @ w.T`` for ``w`` of shape (outputs, width), in ``w``'s dtype."""
    if not isinstance(x, SparseRows):
        # With the rows innermost, this product and the loss that follows both vectorise.
        compiled = uses_kernels(x.device) and products.suits(x, len(w))
        return (products.margins(x, w) if compiled else w.to(x.dtype) @ x.T).T
    if not uses_kernels(x.device):
        return x.row_sums(x.values[:, None] * w.T[x.columns])
    out = w.new_empty((len(x), len(w)), dtype=torch.float64)
    tasks, across = _sparse_tasks(x), w.T.double().contiguous().numpy()
    run_tasks(lambda i: sparse.margins(*tasks[i][1], across, out.numpy()[tasks[i][0]]), len(tasks))
    return out


def correlate(x: Column, r: Tensor, squared: bool = False) -> Tensor:
    """``r.T @ x``, or the same with x's entries squared."""
    if not isinstance(x, SparseRows):
        r = r.to(x.dtype).T
        if uses_kernels(x.device) and products.suits(x, len(r)):
            return products.correlate(x, r, squared)
        if not squared:
            return r @ x
        size = max(256, _BLOCK_VALUES // x.shape[1])
        blocks = zip(r.split(size, 1), x.split(size), strict=True)
        return torch.stack([weights @ (block * block) for weights, block in blocks]).sum(0)
    wide = wide_dtype(x.device)
    if not uses_kernels(x.device):
        values = x.values.to(wide) ** (2 if squared else 1)
        terms = values[:, None] * r[x.entry_rows()]
        return terms.new_zeros(x.width, r.shape[1]).index_add_(0, x.columns, terms).T
    tasks, rows = _sparse_tasks(x), r.double().contiguous().numpy()
    out = r.new_zeros((len(tasks), x.width, r.shape[1]), dtype=wide)
    run_tasks(
        lambda i: sparse.correlate(*tasks[i][1], rows[tasks[i][0]], squared, out.numpy()[i]),
        len(tasks),
    )
    return (out[0] if len(tasks) == 1 else out.sum(0)).T


def squared_norms(x: Column, scales: Tensor | None = None) -> Tensor:
    """Each row's sum of squares, with column j's counted ``scales[j]`` times if given."""
    wide = wide_dtype(x.device)
    if isinstance(x, SparseRows):
        return x.row_sums(x.values.to(wide) ** 2 * (1 if scales is None else scales[x.columns]))
    if scales is not None:
        counted = scales.nonzero()[:, 0]
        return x[:, counted].to(wide) ** 2 @ scales[counted]
    dtype = torch.promote_types(x.dtype, torch.float32)
    return torch.linalg.vector_norm(x.to(dtype), dim=1).to(wide) ** 2


def gram(
    x: Column, weights: Tensor, centre: Tensor, dtype: torch.dtype, rows: Tensor | None = None
) -> Tensor:
    """The sum of ``weights[i] * outer(x[i] - centre, x[i] - centre)``, over ``rows`` if given."""
    width, roots, centre = x.shape[1], weights.sqrt().to(dtype), centre.to(dtype)
    if isinstance(x, Tensor) and uses_kernels(x.device) and symmetric.suits(x, dtype):
        return symmetric.gram(x, roots, centre, rows)
    out = torch.zeros(width, width, dtype=dtype, device=x.device)
    panels = max(1, width // _PANEL_WIDTH)
    edges = [width * panel // panels for panel in range(panels + 1)]
    size = max(256, _BLOCK_VALUES // width)
    for start in range(0, len(weights), size):
        span = slice(start, start + size)
        block = take_column(x, span if rows is None else rows[span])
        block = block.expand(dtype) if isinstance(block, SparseRows) else block.to(dtype)
        block = (block - centre if rows is None else block.sub_(centre)).mul_(roots[span, None])
        # Torch has no symmetric product, so compute the lower triangle in panels.
        for first, last in zip(edges, edges[1:], strict=False):
            out[first:last, :last].addmm_(block[:, first:last].T, block[:, :last])
    for first, last in zip(edges[1:], edges[2:], strict=False):
        out[:first, first:last] = out[first:last, :first].T
    return out
