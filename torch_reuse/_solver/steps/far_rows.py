"""Steps that treat the loss of a few far-out rows exactly, and model only that of the others.

Such a row's loss is a wall: flat on one side, and on the other steeper than all other rows
together. No parabola describes it. But it sees a step only through its few predictors, so the best
step is the model's own plus a combination of as many directions, which a small problem finds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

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


def reach(cache: Cache, moments: Moments, rows: int) -> Tensor | None:
    """How large a value may be in each column, if the moments show that some are far larger."""
    objective = cache.objective
    count = min(tuning.USUAL_ROWS, max(tuning.USUAL_VALUES // objective.width, 8))
    if not objective.convex or objective.quadratic or not far_rows.capacity(objective):
        return None
    if rows < tuning.FEWEST_ROWS_TO_SET_ASIDE or cache.rows < 4:
        return None
    x = cache.features[:count].dense(objective.wide)
    # The range of these rows, less each end, in case a far-out row is among them.
    low, high = (x.topk(2, 0, largest).values[1] for largest in (False, True))
    # They miss the size of a column that is seldom used, so other columns stand in.
    spans = (high - low).sort().values
    usual = (high - low).where(high > low, spans[-1]).maximum(spans[(len(spans) - 1) // 2])
    swamped = (moments.spread.sum(0) > moments.total.sum() * usual**2) & (usual > 0)
    if not swamped.any():
        return None
    middle = (low + high) / 2 + (0 if cache.shift is None else cache.shift)
    return (middle.abs() + usual * math.sqrt(rows) / 4).where(swamped, math.inf)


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

    def balance(self, step: Tensor, slopes: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The best step and the rows' predictors after it, by Newton's method.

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


def _directions(walls: _Walls, solve: Operator, coupled: bool) -> Tensor:
    """``solve`` for each predictor's gradient. One call serves a row if outputs are not coupled."""
    cache, axes = walls.local.cache, torch.ones_like(walls.start).diag()
    if coupled:
        return torch.stack([solve(walls.pull(axis)) for axis in axes])
    outputs, objective = cache.objective.outputs, cache.linear
    solved = torch.stack([solve(walls.pull(row.sum(0))) for row in axes.split(outputs)])
    apart = objective.by_output(solved)[:, None] * axes[:outputs, :outputs, None]
    return objective.from_outputs(apart.flatten(0, 1))


def solve(
    problem: SubProblem,
    far: LocalLoss,
    pairs: Pairs | None,
    inner: Callable[[SubProblem], tuple[Tensor, float]],
) -> tuple[Tensor, float, Tensor]:
    """The step, the decrease that it predicts, and the far rows' gradient after it.

    ``problem`` and ``pairs`` are those of the other rows, and ``inner`` solves such a problem.
    """
    walls, penalty, point = _Walls(far), problem.penalty, problem.anchor

    def inverse(face: Tensor | None) -> Operator:
        metric = problem.metric if face is None else problem.metric.restricted(face)

        def plain(vector: Tensor) -> Tensor:
            return metric.solve(vector if face is None else vector * face) / problem.prox

        return plain if pairs is None or face is not None else partial(pairs.solve, inner=plain)

    # First find the slopes that the rows will have, then the model's own step under those.
    slope = penalty.least_subgradient(point, problem.gradient + far.gradient)
    face = penalty.face(point, slope)
    rough = inverse(face)
    directions = _directions(walls, rough, coupled=face is None)
    rest = problem.gradient if face is None else slope - far.gradient
    _, z = walls.balance(-rough(rest), torch.zeros_like(walls.start), directions)
    slopes = walls.slopes(z)
    pull = walls.pull(slopes)
    step, decrease = inner(replace(problem, gradient=problem.gradient + pull))
    # By duality, the rows' distance from their tangents covers what treating them exactly gains.
    decrease += max(far.value - walls.value(z) - float(slopes @ (walls.start - z)), 0.0)
    if face is None:
        return walls.balance(step, slopes, directions)[0], decrease, pull

    # The least error would hit a wall, so the step is balanced again on the face where it ends.
    objective, reach = far.cache.linear, problem.view.reach
    assert reach is not None
    far_columns = reach.isfinite().expand(objective.outputs, -1)
    steep = objective.join(far_columns, objective.zeros(objective.outputs)) > 0
    face, balanced = penalty.face(point + step, torch.zeros_like(step)), step
    for _ in range(tuning.MOST_WALL_FACES):
        assert face is not None
        balanced, z = walls.balance(step, slopes, _directions(walls, inverse(face), False))
        inside = penalty.project(point + balanced)
        clipped = inside != point + balanced
        woken = penalty.least_subgradient(inside, walls.pull(walls.slopes(z)) - pull) != 0
        woken &= steep & ~face
        if not (clipped | woken).any():
            break
        step, face = (inside - point).where(clipped, step), face & ~clipped | woken
    return balanced, decrease, pull
