"""What a pass gathers for Newton's method on all rows, and for the duality gap of its step.

The Hessian is kept as a square root, by QR of one block of rows after another. That loses only half
as many digits as a Gram matrix would. Its columns are each output's weights, then its bias.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._losses.duality import Dual
from torch_reuse._objective.affine import AffineObjective
from torch_reuse._objective.passes import Newton, SecondOrder, Sums

_BLOCK_VALUES = 1 << 19  # stays in cache


def block_shape(objective: AffineObjective, whole: bool = True) -> tuple[int, int]:
    """The number and size of the Hessian's diagonal blocks. Only softmax couples its outputs."""
    blocks = objective.loss.independent_sets(objective.outputs)
    return blocks, objective.outputs // blocks * (whole * objective.width + objective.has_bias)


def new_sums(objective: AffineObjective, newton: Newton) -> Sums:
    sums = {"dual": objective.zeros(2, objective.size), "dual_scalars": objective.zeros(3)}
    blocks, size = block_shape(objective, newton.whole)
    if newton.step is None and newton.whole:
        # Roots do not add up over ranks as sums do, so each rank fills a slot of its own.
        sums["root"] = objective.zeros(objective.ranks, blocks, size, size)
    elif newton.step is None:
        sums["bias_hessian"] = objective.zeros(blocks, size, size)
    if newton.design:
        columns = objective.width + objective.has_bias
        sums["design"] = objective.zeros(objective.ranks, 1, columns, columns)
    return sums


def _triangle(*stacked: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat(stacked, -2), mode="r").R


def _add_rows(root: Tensor, rows: Tensor) -> None:
    root.copy_(_triangle(root, rows))


def add(objective: AffineObjective, sums: Sums, newton: Newton, point: Tensor, rows: Batch) -> None:
    blocks, size = block_shape(objective, newton.whole)
    values = objective.outputs * (size if "root" in sums else 1) + rows.inputs.stored_per_row
    count = max(int(_BLOCK_VALUES / values), 4 * size * blocks // objective.outputs, 1)
    for start in range(0, row_count(rows), count):
        _add_block(objective, sums, newton, point, take(rows, slice(start, start + count)))


def _add_block(
    objective: AffineObjective, sums: Sums, newton: Newton, point: Tensor, rows: Batch
) -> None:
    loss, x = objective.loss, rows.inputs.shifted(None, objective.wide)
    z, jvp, _ = objective.linearise(rows._replace(inputs=x), point, None)
    dual = Dual.of(loss, z, rows.targets, rows.weight)
    sizes = dual.residual.abs()
    for step in newton.earlier:
        dual.saturate(jvp(step))
    values = dual.residual
    if newton.step is not None:
        saturated = dual.saturate(move := jvp(newton.step))
        values, gap = dual.after(move)
        infimum = loss.infimum(rows.targets, rows.weight)
        sums["dual_scalars"] += torch.stack([saturated.to(gap), gap, infimum.to(gap)])
    sizes += values.abs()
    sums["dual"][0] += objective.join(x.rmatmul(values), values.sum(0))
    if "bias_hessian" in sums:
        sums["bias_hessian"] += dual.hessian()
    if not newton.whole:
        sums["dual"][1, objective.outputs * objective.width :] += objective.has_bias * sizes.sum()
        return
    dense = x.dense(objective.wide)
    sums["dual"][1] += objective.join(sizes.T @ dense.abs(), sizes.sum(0))
    dense = torch.cat([dense, torch.ones_like(dense[:, :1])], 1) if objective.has_bias else dense
    if "root" in sums:
        roots = dual.roots()[..., None] * dense[:, None, None, :]
        _add_rows(sums["root"][objective.rank], roots.flatten(3).flatten(1, 2))
    if "design" in sums:
        counted = torch.as_tensor(loss.row_mass(rows.targets), device=dense.device) > 0
        _add_rows(sums["design"][objective.rank], (dense * counted.reshape(-1, 1))[None])


def finish(sums: Sums, divisor: float) -> SecondOrder:
    root, design = (_triangle(*sums[name]) if name in sums else None for name in ("root", "design"))
    if "bias_hessian" in sums and sums["bias_hessian"].isfinite().all():
        values, vectors = torch.linalg.eigh(sums["bias_hessian"])
        # A Gram matrix's rounding hides anything smaller.
        least = values.shape[1] * torch.finfo(values.dtype).eps * values[:, -1:]
        root = values.where(values > least, 0).sqrt()[:, :, None] * vectors.mT
    saturated, gap, infimum = sums["dual_scalars"].tolist()
    root = None if root is None else root / divisor**0.5
    gradient, magnitude = sums["dual"] / divisor
    return SecondOrder(
        gradient, magnitude, int(saturated), gap / divisor, infimum / divisor, root, design
    )
