"""What a pass gathers for Newton's method on all rows, and for the duality gap of its step.

For dense columns the Hessian is kept as a square root, by QR of one block of rows after another.
That loses only half as many digits as a Gram matrix would. Sparse columns add a border of products,
at one step for each pair of entries in a row. Each output has its weights, then its bias.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.matrices import Matrix
from torch_reuse._data.matrices.gram import Border, add_products
from torch_reuse._data.matrices.matrix import Layout
from torch_reuse._data.matrices.sparse import Sparse
from torch_reuse._losses.duality import Dual
from torch_reuse._objective.affine import AffineObjective
from torch_reuse._objective.fused import can_fuse
from torch_reuse._objective.objective import Objective
from torch_reuse._objective.passes import Evaluation, Newton, Request, SecondOrder

_BLOCK_VALUES, _BLOCK_PREDICTORS = 1 << 19, 1 << 15  # they stay in cache, with their temporaries
_BORDER_VALUES = 1 << 22  # each addition to a border pays for a whole matrix
_LEAST_PIVOT = 1e-2  # of a column's length; Cholesky's root then keeps twelve digits
_LEAST_RANGE = 1e-4  # of a column's size; its square still stands out from a flat direction

Sums = dict[str, Any]


def block_shape(objective: AffineObjective, whole: bool = True) -> tuple[int, int]:
    """The number and size of the Hessian's diagonal blocks. Only softmax couples its outputs."""
    blocks = objective.loss.independent_sets(objective.outputs)
    return blocks, objective.outputs // blocks * (whole * objective.width + objective.has_bias)


def layout_of(objective: Objective, sample: Matrix) -> Layout | None:
    """None if the rows must be expanded.

    Without a bias, the levels have to cancel a column's mean. Products square that loss of digits.
    """
    layout = sample.layout()
    if layout is None or objective.has_bias or not isinstance(sample, Sparse):
        return layout
    least, most = sample.split(layout.dense)[0].aminmax(dim=0)
    return None if ((least < most) & (most - least < _LEAST_RANGE * most.abs())).any() else layout


def dense_columns(objective: AffineObjective) -> int:
    """How many columns a root has for each output."""
    layout = objective.layout
    return (objective.width if layout is None else len(layout.dense)) + objective.has_bias


def keeps_sparse(objective: AffineObjective) -> bool:
    """Whether a border may be stored as sparse. Ranks add up tensors of one shape."""
    return objective.device.type == "cpu" and objective.ranks == 1 and not objective.loss.couples


def new_sums(objective: AffineObjective, newton: Newton) -> Sums:
    sums = {"dual": objective.zeros(2, objective.size), "dual_scalars": objective.zeros(3)}
    blocks, coupled = block_shape(objective, whole=False)
    if newton.step is None and newton.whole:
        sums |= _new_matrix(objective, "root", blocks, objective.outputs // blocks)
    elif newton.step is None:
        sums["bias_hessian"] = objective.zeros(blocks, coupled, coupled)
    return sums | _new_matrix(objective, "design", 1, 1) if newton.design else sums


def _new_matrix(objective: AffineObjective, name: str, blocks: int, coupled: int) -> Sums:
    width, dense = objective.width, dense_columns(objective)
    # Roots do not add up over ranks as sums do, so each rank fills a slot of its own.
    sums: Sums = {name: objective.zeros(objective.ranks, blocks, coupled * dense, coupled * dense)}
    if objective.layout is not None:
        sums[f"{name}_cross"] = objective.zeros(blocks, coupled, coupled, dense, width)
        sums[f"{name}_products"] = (
            [()] * blocks
            if keeps_sparse(objective)
            else objective.zeros(blocks, coupled, coupled, width, width)
        )
    return sums


def _is_plain(objective: AffineObjective, newton: Newton) -> bool:
    """Whether a table's Hessian is wanted with no more than the pass's own derivatives."""
    changed = newton.earlier or newton.halfway or newton.step is not None
    return objective.layout is not None and newton.whole and not changed


def room_for_curvatures(objective: AffineObjective, request: Request, rows: Batch) -> Tensor | None:
    """For a fused pass to fill, if that spares :func:`add` from evaluating the loss again."""
    loss, newton = objective.loss, request.newton
    if newton is None or loss.couples or not _is_plain(objective, newton):
        return None
    at_once = request.reach is None and request.gather is None and rows.inputs.strided is None
    fuses = at_once and can_fuse(loss, rows, objective.fixed_bias)
    return request.point.new_empty(row_count(rows), objective.outputs) if fuses else None


def add(
    objective: AffineObjective,
    sums: Sums,
    newton: Newton,
    point: Tensor,
    rows: Batch,
    curvatures: Tensor | None,
) -> None:
    size = max(sums[name].shape[-1] if name in sums else 1 for name in ("root", "design"))
    values = objective.outputs * size + rows.inputs.stored_per_row
    most = _BLOCK_PREDICTORS / objective.outputs if rows.inputs.device.type == "cpu" else math.inf
    least = max(4 * size * block_shape(objective)[0] // objective.outputs, 1)
    for span in _spans(
        rows, max((_BORDER_VALUES if objective.layout else _BLOCK_VALUES) / values, least)
    ):
        part = take(rows, span)
        if curvatures is None:
            blocks = (
                take(part, s) for s in _spans(part, max(min(_BLOCK_VALUES / values, most), least))
            )
            found = [_add_block(objective, sums, newton, point, block) for block in blocks]
            hessians = torch.cat(found, 1) if "root_cross" in sums else None
        else:
            hessians = curvatures[span].T[:, :, None, None]
            _add_root(objective, sums["root"], part.inputs, hessians.sqrt())
        if hessians is not None:
            _add_border(objective, sums, "root", part.inputs, hessians)
        if newton.design:
            _add_design(objective, sums, part)


def _spans(rows: Batch, size: float) -> Iterator[slice]:
    return (slice(start, start + int(size)) for start in range(0, row_count(rows), int(size)))


def _add_block(
    objective: AffineObjective, sums: Sums, newton: Newton, point: Tensor, rows: Batch
) -> Any:
    """Gives the rows' Hessians, if a border needs them."""
    loss, x = objective.loss, rows.inputs.shifted(None, objective.wide)
    z, jvp, _ = objective.linearise(rows._replace(inputs=x), point, None)
    # Most counts may lie far below their mean, so that counts for 1 at most.
    around = ((z.clamp(max=0).exp() + rows.targets) / 2).log() if newton.halfway else z
    dual = Dual.of(loss, around, rows.targets, rows.weight)
    residual = dual.residual
    for step in newton.earlier:
        dual.saturate(jvp(step))
    values = dual.residual
    if newton.halfway:
        values = values + dual.hessians()[:, :, 0, 0].T * (z - around)
    if newton.step is not None:
        saturated = dual.saturate(move := jvp(newton.step))
        values, gap = dual.after(move)
        infimum = 0 * gap if loss.classifies else loss.infimum(rows.targets, rows.weight)
        sums["dual_scalars"] += torch.stack([saturated.to(gap), gap, infimum.to(gap)])
        sizes = residual.abs() + values.abs()
        if newton.whole:
            sums["dual"][1] += objective.join(x.absolute_rmatmul(sizes), sizes.sum(0))
        else:
            sums["dual"][1, objective.outputs * objective.width :] += sizes.sum()
    sums["dual"][0] += objective.join(x.rmatmul(values), values.sum(0))
    if "bias_hessian" in sums:
        sums["bias_hessian"] += dual.hessian()
    if "root" in sums:
        _add_root(objective, sums["root"], x, dual.roots())
    return dual.hessians() if "root_cross" in sums else None


def _add_design(objective: AffineObjective, sums: Sums, rows: Batch) -> None:
    x = rows.inputs
    counted = torch.as_tensor(objective.loss.row_mass(rows.targets), device=x.device) > 0
    counts = counted.to(objective.wide).reshape(1, -1, 1, 1).expand(1, len(x), 1, 1)
    _add_root(objective, sums["design"], x, counts)
    if "design_cross" in sums:
        _add_border(objective, sums, "design", x, counts)


def _split(objective: AffineObjective, x: Matrix) -> tuple[Tensor, Any]:
    """The dense columns with the bias's, and the others if there are any."""
    if objective.layout is None:
        numbers, rest = x.dense(objective.wide), None
    elif isinstance(x, Sparse):
        numbers, rest = x.split(objective.layout.dense)
    else:
        raise TypeError("dense and other features are mixed. Store every batch's the same way")
    if objective.has_bias and not numbers.shape[1]:
        return objective.zeros(1, 1).add_(1).expand(len(x), 1), rest
    return pad(numbers.to(objective.wide), (0, int(objective.has_bias)), value=1.0), rest


def _add_root(objective: AffineObjective, slots: Tensor, x: Matrix, roots: Tensor) -> None:
    root, (numbers, rest) = slots[objective.rank], _split(objective, x)
    weighted = (roots[..., None] * numbers[:, None, None, :]).flatten(3).flatten(1, 2)
    root.copy_(_triangle(root, weighted if rest is None else _shortened(weighted)))


def _add_border(
    objective: AffineObjective, sums: Sums, name: str, x: Matrix, weights: Tensor
) -> None:
    cross, products = sums[f"{name}_cross"], sums[f"{name}_products"]
    numbers, rest = _split(objective, x)
    for block, hessians in enumerate(weights):
        for a, b in combinations_with_replacement(range(hessians.shape[1]), 2):
            if numbers.shape[1]:
                cross[block, a, b] += rest.rmatmul(numbers * hessians[:, a, b, None])
            if isinstance(products, list):
                products[block] = add_products(products[block], rest, hessians[:, a, b])
            else:
                products[block, a, b] += rest.products(hessians[:, a, b])


def _triangle(*stacked: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat(stacked, -2), mode="r").R


def _shortened(rows: Tensor) -> Tensor:
    """Fewer rows with the same Gram matrix, if that costs no accuracy. It is faster than QR."""
    gram = torch.stack([block.T @ block for block in rows])
    lower, failed = torch.linalg.cholesky_ex(gram)
    pivots, squares = (matrix.diagonal(0, 1, 2) for matrix in (lower, gram))
    return rows if failed.any() or not (pivots > _LEAST_PIVOT * squares.sqrt()).all() else lower.mT


def _borders(objective: AffineObjective, sums: Sums, name: str, scale: float) -> tuple[Border, ...]:
    if objective.layout is None or name not in sums:
        return ()
    bias, width, borders = int(objective.has_bias), objective.width, []
    dense = pad(objective.layout.dense, (0, bias), value=width)
    for cross, products in zip(sums[f"{name}_cross"], sums[f"{name}_products"], strict=True):
        if isinstance(products, Tensor):
            products = (_joined(pad(products * scale, (0, bias, 0, bias))),)
        elif len(products) == 1:
            products = (pad(products[0], (0, bias, 0, bias)).mul_(scale),)
        else:  # the bias's row gets its entry on the diagonal
            ends = len(products[1]) + 1, width, 0
            starts, columns, values = (
                pad(part, (0, bias), value=end) for part, end in zip(products, ends, strict=True)
            )
            products = starts, columns, values.mul_(scale)
        places = torch.cat([dense + output * (width + bias) for output in range(len(cross))])
        borders.append(Border(places, _joined(pad(scale * cross, (0, bias)).mT), products))
    return tuple(borders)


def _joined(blocks: Tensor) -> Tensor:
    """One matrix from a square of blocks, of which those below the diagonal repeat those above."""
    for a, b in combinations_with_replacement(range(len(blocks)), 2):
        blocks[b, a] = blocks[a, b]
    return blocks.transpose(1, 2).flatten(2).flatten(0, 1)


def finish(
    objective: AffineObjective, sums: Sums, newton: Newton, evaluation: Evaluation
) -> SecondOrder:
    divisor = evaluation.divisor
    root, design = (_triangle(*sums[name]) if name in sums else None for name in ("root", "design"))
    if "bias_hessian" in sums and sums["bias_hessian"].isfinite().all():
        values, vectors = torch.linalg.eigh(sums["bias_hessian"])
        # A Gram matrix's rounding hides anything smaller.
        least = values.shape[1] * torch.finfo(values.dtype).eps * values[:, -1:]
        root = values.where(values > least, 0).sqrt()[:, :, None] * vectors.mT
    saturated, gap, infimum = sums["dual_scalars"].tolist()
    root = None if root is None else root / divisor**0.5
    gradient, magnitude = sums["dual"] / divisor
    gradient = evaluation.gradient if _is_plain(objective, newton) else gradient
    borders = _borders(objective, sums, "root", 1 / divisor), _borders(objective, sums, "design", 1)
    scalars = int(saturated), gap / divisor, infimum / divisor
    return SecondOrder(gradient, magnitude, *scalars, root, design, *borders)
