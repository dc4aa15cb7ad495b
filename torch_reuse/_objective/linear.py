"""The passes of a linear model, with closed-form gradients and fused CPU kernels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count, take
from torch_reuse._data.matrices import Matrix
from torch_reuse._losses.pointwise import weighted_mean
from torch_reuse._objective import far_rows, second_order
from torch_reuse._objective.affine import AffineObjective, select_columns
from torch_reuse._objective.fused import add_fused, can_fuse, needs_copy
from torch_reuse._objective.grams import GramSums
from torch_reuse._objective.objective import NO_MASS
from torch_reuse._objective.passes import (
    GRADIENT,
    MOMENTS,
    NOTHING,
    Evaluation,
    Moments,
    Request,
    Sums,
)

# A CPU block stays in cache between the product that reads it and the one that reads it again.
_CPU_BLOCK_VALUES = 1 << 21
# On a device: enough to keep it busy, of features and of predictors, and few enough to leave room.
_DEVICE_BLOCK_BYTES, _DEVICE_BLOCK_VALUES = 256 << 20, 1 << 26
_COPIES = 8  # of a block's predictors, which the loss and its derivatives hold at once


class LinearObjective(AffineObjective):
    def new_sums(self, request: Request) -> Sums:
        if request.parts or request.detail == NOTHING:
            sums = {"mass": self.zeros(), "features": self.zeros()}
            for index, (objective, part) in enumerate(self._parts(request)):
                sums |= {f"{index}/{name}": one for name, one in objective.new_sums(part).items()}
            return sums
        sums = super().new_sums(request)
        if request.by_output:
            sums["loss"], sums["magnitude"] = self.zeros(2, self.outputs)
            sums["targets"], sums["constants"] = self.zeros(5, self.outputs).split([2, 3])
            sums.pop("constant", None)
        depth = 3 if request.detail >= MOMENTS else 1
        sums["columns"] = self.zeros(depth, self.outputs, self.width)
        sums["totals"] = self.zeros(2, self.outputs)
        sums |= second_order.new_sums(self, request.newton) if request.newton else {}
        sums |= {} if request.reach is None else far_rows.new_sums(self)
        if request.gather is None or request.detail < MOMENTS:
            return sums
        return GramSums(sums, request.gather, request.shift, request.precise)

    def _parts(self, request: Request) -> Iterator[tuple[LinearObjective, Request]]:
        for part in request.parts:
            assert part.outputs is not None
            yield self.select(part.outputs), part

    def flush(self, sums: Sums) -> None:
        if isinstance(sums, GramSums):
            sums.flush()

    def block_rows(self, x: Matrix, copied: bool = False) -> int:
        """How many rows a pass works on at a time. ``copied`` if it must shift or widen them."""
        if self.device.type == "cpu":
            return max(16, int(_CPU_BLOCK_VALUES / (x.stored_per_row + self.outputs)))
        features = _DEVICE_BLOCK_BYTES / (x.arithmetic(False).itemsize * max(x.stored_per_row, 1))
        features /= 4 if copied else 1
        return max(16, int(min(features, _DEVICE_BLOCK_VALUES / (_COPIES * self.outputs))))

    def _add(self, sums: Sums, request: Request, rows: Batch) -> None:
        for (objective, part), own in zip(self._parts(request), _by_part(sums), strict=True):
            assert part.outputs is not None
            objective.add(own, part, select_columns(rows, part.outputs))
        if request.detail == NOTHING:  # the first pass must still notice a NaN
            x, dtype = rows.inputs, rows.inputs.arithmetic(False)
            ones = torch.ones(1, self.width, dtype=dtype, device=self.device)
            sums["features"] += (x.matmul(ones) if x.strided is None else x.strided).sum(
                dtype=dtype
            )
        if "loss" not in sums:
            return
        reach = request.reach
        runs, far = ([rows], None) if reach is None else far_rows.set_aside(self, sums, reach, rows)
        curvatures = second_order.room_for_curvatures(self, request, rows)
        for run in runs:
            self._add_run(sums, request, run, curvatures)
        if far is not None:  # in full precision, and without their curvature
            point = self._shifted_point(request.point, request.shift, self.fixed_bias)
            self._add_plain(sums, replace(request, detail=GRADIENT), far, *point)
        if request.newton is not None:
            second_order.add(self, sums, request.newton, request.point, rows, curvatures)

    def _add_run(
        self, sums: Sums, request: Request, rows: Batch, curvatures: Tensor | None
    ) -> None:
        x = rows.inputs
        dtype = x.arithmetic(request.precise)
        weights, bias = self._shifted_point(request.point, request.shift, self.fixed_bias)
        weights = weights.to(dtype)
        fuses = can_fuse(self.loss, rows, weights) and not isinstance(sums, GramSums)
        size = self.block_rows(
            x, x.strided is not None and (request.shift is not None or dtype != x.dtype)
        )
        if fuses and not needs_copy(x.strided, dtype):
            size = row_count(rows)
        for start in range(0, row_count(rows), size):
            block = rows if size >= row_count(rows) else take(rows, slice(start, start + size))
            if fuses:
                add_fused(sums, self.loss, block, weights, bias, request.shift, curvatures)
            else:
                self._add_plain(sums, request, block, weights, bias)
        if request.by_output and request.constant is not None:
            sums["constants"] += self.constant_by_output(request.constant, rows)
        if request.by_output and request.draw:
            mean, weight = weighted_mean(rows.targets, rows.weight)
            sums["targets"] += torch.cat([mean * weight, weight])
        if isinstance(sums, GramSums):
            sums.add(x)

    def _add_plain(
        self, sums: Sums, request: Request, rows: Batch, weights: Tensor, bias: Tensor
    ) -> None:
        x = rows.inputs.shifted(request.shift, weights.dtype)
        z = self._predict(x, weights, bias, rows.offset)
        with_moments = request.detail >= MOMENTS
        h: Tensor | None
        if request.by_output:
            losses, r, h = self.loss.elements(z.to(self.wide), rows.targets, rows.weight)
            total, magnitude = losses.sum(0), losses.abs().sum(0)
        else:
            total, magnitude, r, h = self.loss.derivatives(
                z, rows.targets, rows.weight, with_moments
            )
        sums["loss"] += total
        sums["magnitude"] += magnitude
        sums["columns"][0].add_(x.rmatmul(r))
        sums["totals"][0].add_(r.to(weights.dtype).sum(0, dtype=self.wide))
        if not with_moments or h is None:
            return
        sums["columns"][1].add_(x.rmatmul(h))
        sums["columns"][2].add_(x.rmatmul(h, squared=True))
        sums["totals"][1].add_(h.sum(0, dtype=self.wide))
        if isinstance(sums, GramSums):
            sums.choose(h, self.loss.softmax_form(z, rows.targets, rows.weight))

    def finish(self, sums: Sums, request: Request) -> Evaluation:
        if "loss" not in sums:
            return self._finish_parts(sums, request)
        evaluation = super().finish(sums, request)
        if request.by_output:
            return self._kept_apart(evaluation, sums, request)
        found = (
            second_order.finish(self, sums, request.newton, evaluation) if request.newton else None
        )
        grams = sums.finish(evaluation.divisor) if isinstance(sums, GramSums) else None
        far = None if request.reach is None else far_rows.finish(sums)
        return replace(evaluation, second_order=found, grams=grams, far_rows=far)

    def _finish_parts(self, sums: Sums, request: Request) -> Evaluation:
        figures = [sums["mass"], self.divisor(sums["mass"]), sums["features"]]
        mass, divisor, features = torch.stack(figures).tolist()
        if mass <= 0:
            raise ValueError(NO_MASS)
        each = zip(self._parts(request), _by_part(sums), strict=True)
        parts = [one.finish(own | {"mass": sums["mass"]}, part) for (one, part), own in each]
        loss = sum(part.loss for part in parts) if math.isfinite(features) else math.inf
        return Evaluation(loss, 0.0, self.zeros(0), divisor, parts=tuple(parts))

    def _kept_apart(self, evaluation: Evaluation, sums: Sums, request: Request) -> Evaluation:
        constants = sums["constants"] / evaluation.divisor
        losses = sums["loss"] / evaluation.divisor
        slopes = self.by_output(evaluation.gradient).sum(1)
        rounding = self._resolution(request) / evaluation.divisor * sums["magnitude"]
        by_output = losses.where((losses + slopes).isfinite(), math.inf), rounding, constants[0]
        total, weight = sums["targets"]
        targets = (total / weight).where(weight > 0, 0), weight
        at_constant = None if request.constant is None else (math.nan, constants[1], constants[2])
        return replace(
            evaluation, at_constant=at_constant, by_output=torch.stack(by_output + targets)
        )

    def _finish(
        self, sums: Sums, request: Request, divisor: Tensor
    ) -> tuple[Tensor, Moments | None]:
        columns, (residual, total) = sums["columns"] / divisor, sums["totals"] / divisor
        gradient = self._unshifted_gradient(columns[0], residual, request.shift)
        if request.detail < MOMENTS:
            return gradient, None
        mean = torch.where(total[:, None] > 0, columns[1] / total[:, None], 0)
        spread = columns[2] - mean * columns[1]
        # What cancellation leaves of a constant column is rounding, not curvature.
        spread = torch.where(spread <= 4 * self._resolution(request) * columns[2], 0, spread)
        mean = mean if request.shift is None else mean + request.shift
        return gradient, Moments(total, mean, spread)

    def _resolution(self, request: Request) -> float:
        dtype = self.wide if request.precise else torch.float32
        # Rounding errors of single rows mostly cancel in a float64 sum.
        narrow = torch.finfo(dtype).eps / 4 if self.loss.dtype != torch.float32 else 1e-6
        return max(narrow, 16 * torch.finfo(self.wide).eps)


def _by_part(sums: Sums) -> list[Sums]:
    """Each part's sums, in the memory of all."""
    parts: dict[str, Sums] = {}
    for key, values in sums.items():
        index, _, name = key.rpartition("/")
        if index:
            parts.setdefault(index, {})[name] = values
    return [*parts.values()]
