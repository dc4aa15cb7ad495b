"""Steps that treat the loss of a few far-out rows exactly, and model only that of the others.

Such a row's loss is a wall: flat on one side, and on the other steeper than all other rows
together. No parabola describes it. But it sees a step only through its few predictors, so the best
step is the model's own plus a combination of as many directions, which a small problem finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._data.batch import take
from torch_reuse._objective import far_rows
from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._objective.passes import Moments
from torch_reuse._solver import tuning
from torch_reuse._solver.steps.krylov import Operator
from torch_reuse._solver.steps.lbfgs import Pairs
from torch_reuse._solver.sub_problem import SubProblem

Balance = tuple[Tensor, Tensor]  # a step, and the far rows' predictors after it


def reach(cache: Cache, moments: Moments | None, rows: int) -> Tensor | None:
    """How large a value may be in each column; given moments, only if they show far larger ones.

    Every column gets a size, since the moments show no row that is saturated.
    """
    objective = cache.objective
    if not objective.convex or objective.quadratic or not far_rows.capacity(objective):
        return None
    if rows < tuning.FEWEST_ROWS_TO_SET_ASIDE or cache.rows < 4:
        return None
    count = min(tuning.USUAL_ROWS, max(tuning.USUAL_VALUES // objective.width, 8))
    x = cache.features[:count].dense(objective.wide)
    # The range of these rows, less each end, in case a far-out row is among them.
    low, high = (x.topk(2, 0, largest).values[1] for largest in (False, True))
    # They miss the size of a column that is seldom used, so other columns stand in.
    spans = (high - low).sort().values
    usual = (high - low).where(high > low, spans[-1]).maximum(spans[(len(spans) - 1) // 2])
    suspect = usual > 0
    if moments is not None:
        suspect &= moments.spread.sum(0) > moments.total.sum() * usual**2
    if not suspect.any():
        return None
    # An ordinary row's squared shares of these add up to well under 1.
    middle = (low + high) / 2 + (0 if cache.shift is None else cache.shift)
    return 2 * middle.abs() * math.sqrt(len(usual)) + usual * math.sqrt(rows / 16 + len(usual))


def narrowed(reach: Tensor, far: Cache) -> Tensor:
    """For only the columns in which those rows are far out, so that passes need test no others."""
    shares = far.features.dense(reach.dtype).abs() / reach
    return reach.where((4 * shares > shares.amax(1, keepdim=True).clamp(max=1)).any(0), math.inf)


@dataclass(frozen=True)
class _Walls:
    """The far rows' loss. Predictors are flat, or a stack of flat ones."""

    local: LocalLoss

    @cached_property
    def start(self) -> Tensor:
        return self.local.predictors.flatten()

    @cached_property
    def thickness(self) -> Tensor:
        """How far up its wall each predictor may go when the model rounds the parameters."""
        cache, objective = self.local.cache, self.local.cache.linear
        weights = objective.split(self.local.point)[0]
        sizes = (cache.features.dense(objective.wide).abs() @ weights.abs().T).flatten()
        error = torch.finfo(objective.dtype).eps * sizes
        return error * (error > tuning.THICK_WALL) * self.slopes(0 * self.start).sign()

    def _arguments(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        cache = self.local.cache
        z = z.reshape(-1, cache.objective.outputs)
        index = torch.arange(len(z), device=z.device) % cache.rows
        _, y, weight, _ = take(cache.batch._replace(inputs=None, offset=None), index)
        return z, y, weight

    def value(self, z: Tensor) -> float:
        cache = self.local.cache
        return cache.scale * float(cache.objective.loss.total(*self._arguments(z)))

    def slopes(self, z: Tensor) -> Tensor:
        cache = self.local.cache
        residual = cache.objective.loss.derivatives(*self._arguments(z)).residual
        return cache.scale * residual.reshape(z.shape)

    def bend(self, z: Tensor, moves: Tensor) -> Tensor:
        """How the slopes at ``z`` change with each of a stack of moves."""
        cache, arguments = self.local.cache, self._arguments(z.expand_as(moves))
        diagonal = cache.objective.loss.derivatives(*arguments, True).curvature
        assert diagonal is not None
        multiply = cache.objective.loss.hessian(*arguments, diagonal)
        return cache.scale * multiply(moves.reshape(diagonal.shape)).reshape(moves.shape)

    def move(self, step: Tensor) -> Tensor:
        return self.local.jvp(step).flatten()

    def pull(self, slopes: Tensor) -> Tensor:
        """The rows' gradient, if they had these slopes."""
        cache = self.local.cache
        slopes = slopes.view(cache.rows, -1)
        return cache.linear.join(cache.features.rmatmul(slopes), slopes.sum(0))

    def length(self, z: Tensor, move: Tensor, slopes: Tensor, change: Tensor) -> float:
        """Just short of where the rows' slopes meet those that the model can balance."""
        short, long, furthest = 0.0, 1.0, float(move.abs().max())
        grid = torch.linspace(0, 1, tuning.WALL_GRID + 1, dtype=z.dtype, device=z.device)[1:, None]
        for _ in range(tuning.MOST_TRIALS // 4):
            lengths = short + (long - short) * grid
            rises = (self.slopes(z + lengths * move) - slopes - lengths * change) @ move
            downhill, cell = int((rises <= 0).cumprod(0).sum()), (long - short) / len(grid)
            short, long = short + downhill * cell, short + (downhill + 1) * cell
            if downhill == len(grid) or cell * furthest < 0.5 and cell < short:
                break
        return short

    def balance(self, step: Tensor, slopes: Tensor, directions: Tensor) -> Balance:
        """The best step, by Newton's method.

        ``step`` would be best if the rows had these ``slopes``. It changes by one of the
        ``directions`` for each unit that one of those falls.
        """
        moves = torch.stack([*map(self.move, directions)])
        planned, sizes = self.start + self.move(step), moves.diagonal().abs().sqrt()
        planned = planned + self.thickness
        sizes = sizes.where(sizes > 0, 1)
        # It begins at the rows' present predictors, since the planned ones may be far up a wall.
        unit = (moves / sizes / sizes[:, None]).nan_to_num(0, 0, 0)
        added = (planned - self.start) / sizes @ torch.linalg.pinv(unit, rtol=1e-10) / sizes
        z, identity = planned - added @ moves, torch.ones_like(added).diag()
        for _ in range(tuning.MOST_WALL_STEPS):
            excess = self.slopes(z) - slopes - added
            change = torch.linalg.solve_ex((identity + self.bend(z, moves)).T, excess)[0]
            move = -change @ moves
            if not math.isfinite(furthest := float(move.abs().max())):
                break
            level = furthest < tuning.LEVEL_WALL
            length = 1.0 if level else self.length(z, move, slopes + added, change)
            z, added = z + length * move, added + length * change
            if level or not length:
                break
        return step - added @ directions, z


@dataclass(frozen=True)
class _Faces:
    """Balances steps under a penalty with kinks, by an active set method in the metric.

    It follows only the kinks of the far-out columns, whose weights often end right beside one.
    """

    problem: SubProblem
    walls: _Walls

    @cached_property
    def steep(self) -> Tensor:
        """Which coordinates are those weights."""
        objective, reach = self.problem.view.cache.linear, self.problem.view.reach
        assert reach is not None
        columns = reach.isfinite().expand(objective.outputs, -1)
        return objective.join(columns, objective.zeros(objective.outputs)) > 0

    def _inverse(self, face: Tensor) -> Operator:
        metric = self.problem.metric.restricted(face)
        return lambda vector: metric.solve(vector * face) / self.problem.prox

    def _on_face(self, solve: Operator, step: Tensor, slope: Tensor, slopes: Tensor) -> Balance:
        """:meth:`_Walls.balance`, for a step after which the model still has this ``slope``."""
        objective = self.problem.view.cache.linear
        # On a face the metric does not couple the outputs, so one solve serves all of a row's.
        axes, outputs = torch.ones_like(slopes).diag(), objective.outputs
        solved = torch.stack([solve(self.walls.pull(row.sum(0))) for row in axes.split(outputs)])
        apart = objective.by_output(solved)[:, None] * axes[:outputs, :outputs, None]
        directions = objective.from_outputs(apart.flatten(0, 1))
        return self.walls.balance(step - solve(slope), slopes, directions)

    def _towards(
        self, point: Tensor, target: Tensor, inside: Tensor, tilt: Tensor, solve: Operator
    ) -> Tensor:
        """The best point on the way: on a kink, or ``target``. ``tilt`` is the term's slope."""
        if not self.problem.view.cache.objective.loss.couples:
            return inside
        move, penalty = target - point, self.problem.penalty
        lengths = ((inside - point) / move).where(inside != target, 1.0)
        curvature = float((move @ move) ** 2 / (move @ solve(move)))  # the other weights follow

        def at(length: float) -> Tensor:
            return inside.where((lengths == length) & (length < 1), point.lerp(target, length))

        def cost(length: float) -> float:
            kinks = penalty.term(at(length)) - length * float(tilt @ move)
            return curvature * (1 - length) ** 2 / 2 + kinks

        return at(min(lengths.unique().tolist(), key=cost))

    def balance(self, step: Tensor, gradient: Tensor, slopes: Tensor, near: Tensor) -> Balance:
        """``gradient`` is the model's after ``step``, if the rows had these ``slopes``.

        The search begins on the face of the step ``near``, which is clear of the walls.
        """
        penalty, anchor, walls = self.problem.penalty, self.problem.anchor, self.walls
        base, z = anchor + step, walls.start + walls.move(near)
        point = penalty.project(anchor + near).where(self.steep, base)

        def change(z: Tensor) -> Tensor:
            return walls.pull(walls.slopes(z) - slopes) * self.steep

        for _ in range(tuning.MOST_WALL_FACES):
            slope = penalty.least_subgradient(point, total := gradient + change(z))
            face, ends = penalty.face(point, slope), penalty.pieces(point, -slope)
            assert face is not None
            held = (point - anchor).where(~face, step)
            solve = self._inverse(face)
            balanced, z = self._on_face(solve, held, slope - change(z), slopes)
            if ends is None:
                break
            target = (anchor + balanced).where(self.steep & face, point)
            if not torch.equal(inside := target.clamp(*ends), target):
                point = self._towards(point, target, inside, slope - total, solve)
            elif penalty.least_subgradient(target, gradient + change(z))[self.steep & ~face].any():
                point = target
            else:
                break
        return balanced, z


def solve(
    problem: SubProblem,
    far: LocalLoss,
    pairs: Pairs | None,
    inner: Callable[[SubProblem], tuple[Tensor, float]],
) -> tuple[Tensor, float, Tensor]:
    """The step, the decrease that it predicts, and the far rows' gradient after it.

    ``problem`` and ``pairs`` are those of the other rows, and ``inner`` solves such a problem.
    """
    walls, penalty = _Walls(far), problem.penalty
    faces, level, still = _Faces(problem, walls), 0 * walls.start, 0 * problem.anchor

    def inverse(vector: Tensor) -> Tensor:
        def plain(vector: Tensor) -> Tensor:
            return problem.metric.solve(vector) / problem.prox

        return plain(vector) if pairs is None else pairs.solve(vector, plain)

    # First find the slopes that the rows will have, then the model's own step under those.
    if penalty.smooth:
        axes = torch.ones_like(level).diag()
        directions = torch.stack([inverse(walls.pull(axis)) for axis in axes])
        rough, z = walls.balance(-inverse(problem.gradient), level, directions)
    else:
        rough, z = faces.balance(still, problem.gradient, level, still)
    slopes = walls.slopes(z)
    gradient = problem.gradient + (pull := walls.pull(slopes))
    step, decrease = inner(replace(problem, gradient=gradient))
    # By duality, the rows' distance from their tangents covers what treating them exactly gains.
    decrease += max(far.value - walls.value(z) - float(slopes @ (walls.start - z)), 0.0)
    # The least error in that step would hit a wall, so it is balanced again.
    if penalty.smooth:
        return walls.balance(step, slopes, directions)[0], decrease, pull
    gradient = gradient - penalty.least_subgradient(problem.anchor + step, gradient)
    return faces.balance(step, gradient, slopes, rough)[0], decrease, pull
