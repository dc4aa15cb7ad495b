"""Names the columns or the row behind an optimum that is not unique, or not reached."""

from __future__ import annotations

import math
from typing import Any, cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch, row_count
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._fit.problem import Problem
from torch_reuse._fit.separation import separated_levels
from torch_reuse._objective.linear import LinearObjective
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.app import APP
from torch_reuse._solver.newton.cost import newton_cost
from torch_reuse._solver.solver import Solver, SolverState
from torch_reuse._solver.state import State
from torch_reuse.framework._result import Status

_MOST_NAMED = 8
_FLAT = 1e-3  # the share of a flat direction that a column must have to be named
_FAR_OUT = 1e6  # times a column's usual size; about where float32 loses the other rows
_SAMPLE_VALUES = 1 << 22


def _name(problem: Problem, names: list[Any] | None, column: int) -> str:
    """Beyond the features come the reference levels, one for each categorical column."""
    if names and column < len(names):
        return repr(names[column])
    category = column - problem.objective.width
    return str(column) if category < 0 else f"(the reference level of category {category})"


def _columns(problem: Problem, chosen: list[int]) -> str:
    names = problem.source.column_names
    shown = [_name(problem, names, j) for j in chosen[:_MOST_NAMED]]
    more = f" and {len(chosen) - len(shown)} more" if len(chosen) > len(shown) else ""
    return f"column{'s' * (len(chosen) > 1)} {', '.join(shown)}{more}"


def of_state(problem: Problem, solver: Solver, state: SolverState) -> str:
    """What the solver's own state shows. The others give way before any such ending."""
    if not (isinstance(solver, APP) and isinstance(state, State)):
        return ""
    objective = cast(LinearObjective, problem.objective)
    if state.status is Status.CONVERGED and objective.convex:
        free = objective.split(solver.penalty.free)[0]
        found = _of_optimum(problem, state, solver.penalty) if free.any() else []
        return " ".join([*found, "Remove such columns, or add a penalty."]) if found else ""
    return _of_rounding(problem, state) if state.status is Status.PRECISION_LIMIT else ""


def _of_optimum(problem: Problem, state: State, penalty: Penalty) -> list[str]:
    """For a linear fit that converged with no penalty on some of its weights."""
    objective = cast(LinearObjective, problem.objective)
    null, flat, found = state.stopping.null, state.stopping.flat, []
    unpenalised = bool(objective.split(penalty.free)[0].all())
    unchecked = (
        newton_cost(objective, sum(problem.sizes)) == math.inf if null is None else not len(null)
    )
    null = None if unchecked else null
    if null is not None and null.shape[1]:
        bias = " (with the bias)" if null[objective.width :].any() else ""
        named = _columns(problem, null[: objective.width].any(1).nonzero()[:, 0].tolist())
        found.append(
            f"The design is collinear in {named}{bias}, so the optimum is not unique. This is the "
            "one of least norm."
        )
    elif unpenalised and unchecked:
        found.append(
            "Nothing penalises the weights, and they are too many to check for collinear columns, "
            "so the optimum may not be unique."
        )
    if objective.loss.domain == "finite":
        return found
    known = null is not None and flat is not None
    chosen = _along_tails(objective, null, flat) if null is not None and flat is not None else []
    whole = objective is problem.structure.objective and objective.ranks == 1
    if objective.layout is not None and whole and (chosen or not known):
        levels, explained = separated_levels(problem, penalty)
        chosen = levels + sorted(set(chosen) - explained)
    if chosen:
        found.append(
            f"Some targets are quasi-separated by {_columns(problem, chosen)}: the loss never "
            "rises as those weights grow, so their size means nothing. The other weights are those "
            "of a fit without the rows that they separate."
        )
    return found


def _along_tails(objective: LinearObjective, null: Tensor, flat: Tensor) -> list[int]:
    """The columns of flat directions beyond those of collinearity, and softmax's own."""
    shifts, shares = objective.loss.shift_invariant, objective.split(flat.square())[0]
    expected = (objective.outputs - shifts) * null.shape[1] + shifts * len(null)
    if flat.square().sum() <= expected + 0.5:
        return []
    involved = null[: objective.width] != 0
    empty = involved[:, (null != 0).sum(0) == 1].any(1)
    alone = (shares.amax(0) > 1 - _FLAT) & ~empty
    excess = (shares.sum(0) - float(shifts) > _FLAT) & ~involved.any(1)
    return (alone | excess if (alone | excess).any() else involved.any(1)).nonzero()[:, 0].tolist()


def _of_rounding(problem: Problem, state: State) -> str:
    """The columns whose weights cost most when they are rounded."""
    objective, best = cast(LinearObjective, problem.objective), state.incumbent
    moments = best.moments or (state.metric and state.metric.built_at.moments)
    if not moments:
        return ""
    size = moments.spread + moments.total[:, None] * moments.mean**2
    cost = (size * objective.split(best.point)[0] ** 2).sum(0)
    chosen = (cost > _FLAT * cost.max()).nonzero()[:, 0].tolist()
    return f"Most of the rounding error is in {_columns(problem, chosen)}." if chosen else ""


def _parts(rows: Batch) -> dict[str, Matrix]:
    named = {"feature": rows.inputs, "target": rows.targets, "offset": rows.offset}
    return {name: as_matrix(part) for name, part in named.items() if part is not None}


def _usual_size(part: Matrix, dtype: torch.dtype) -> Tensor:
    values = part[: max(1, _SAMPLE_VALUES // part.shape[1])].dense(dtype).abs().cpu()
    return values.masked_fill(values == 0, torch.nan).nanmedian(0).values.nan_to_num(1)


def of_far_out_value(problem: Problem, status: Status) -> str:
    """The value furthest beyond its column's usual size. Collective, and takes a pass."""
    objective, wide = problem.objective, problem.objective.wide
    stuck = status in (Status.PRECISION_LIMIT, Status.STALLED)
    if not (stuck and objective.width):
        return ""
    sample = _parts(objective.encode(problem.sample))
    sizes = {name: _usual_size(part, wide).to(objective.device) for name, part in sample.items()}
    worst, start = (_FAR_OUT, ""), 0

    def watch(batch: Batch, _: Batch | None) -> None:
        nonlocal worst, start
        for name, part in _parts(objective.encode(batch)).items():
            row = int(part.squared_norms(sizes[name] ** -2).nan_to_num(0).argmax())
            values = part[row : row + 1].dense(wide)[0]
            column = int((values.abs() / sizes[name]).argmax())
            ratio = float(values[column].abs() / sizes[name][column])
            if ratio > worst[0]:
                index = int(problem.source.names(torch.tensor([start + row], device="cpu")))
                where = f" in {_columns(problem, [column])}" if name == "feature" else ""
                worst = ratio, f"Check row {index}: its {name}{where} is {values[column]:.6g}."
        start += row_count(batch)

    problem.sweep([], watch)
    return max(problem.ranks.each(lambda: worst))[1]
