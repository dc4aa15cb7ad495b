"""How far each of several independent problems has come, and what that makes of the whole fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_reuse._objective.linear import LinearObjective
from torch_reuse._objective.passes import Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.solver import Report
from torch_reuse.framework._result import Status

STATUSES = list(Status)
RUNNING, CONVERGED = map(STATUSES.index, (Status.RUNNING, Status.CONVERGED))
_MOST_NAMED = 8


@dataclass(frozen=True)
class Outcomes:
    """One row a problem.

    Attributes:
        points: its parameters, output by output.
        figures: its objective, its gradient's length, the estimate of its relative gap, a bound
            on that or infinity, and its place in ``STATUSES``.
        note: what to tell the user about them.
    """

    points: Tensor
    figures: Tensor
    note: str = ""

    @staticmethod
    def at(points: Tensor, values: Tensor) -> Outcomes:
        """Before any step."""
        rest = points.new_tensor([math.nan, math.inf, math.inf, RUNNING]).expand(len(points), -1)
        return Outcomes(points, torch.cat([values[:, None], rest], 1))

    def without_idle(
        self, objective: LinearObjective, penalty: Penalty, targets: Targets
    ) -> Outcomes:
        """Names the outputs that have nothing to learn, and ends those whose answer is plain."""
        masked, constant = targets.masked, targets.constant(objective)
        if not (masked | constant).any():
            return self
        noted, ended = replace(self, note=targets.note(objective)), masked
        biases = objective.loss.best_constant(*targets)
        assert biases is not None
        plain = objective.constant_model(biases * ~masked)
        if objective.has_bias:  # a free one goes as far as makes no difference
            ended = ended | (constant & penalty.free[-objective.outputs :])
        points = objective.by_output(objective.representable(plain))
        allowed = objective.by_output(penalty.project(plain) == plain).all(1)
        (which,) = (ended & allowed).nonzero().T
        figures = points.new_tensor([0, 0, 0, 0, CONVERGED]).expand(len(which), -1)
        return noted.updated(which, points[which], figures)

    @property
    def running(self) -> Tensor:
        return self.figures[:, -1] == RUNNING

    def updated(self, which: Tensor, points: Tensor, figures: Tensor) -> Outcomes:
        if len(which) < len(self.points):
            points = self.points.index_copy(0, which, points)
            figures = self.figures.index_copy(0, which, figures)
        return Outcomes(points, figures, self.note)

    def point(self, objective: LinearObjective) -> Tensor:
        return objective.from_outputs(self.points.view(objective.outputs, -1))

    def report(self, request: Request, point: Tensor, tol: float, name: str) -> Report:
        """The gaps are those of the worst problem, each on its own scale."""
        values, slopes, estimates, bounds, codes = self.figures.T.tolist()
        failed = [output for output, code in enumerate(codes) if code != CONVERGED]
        code = RUNNING if RUNNING in codes else codes[failed[0]] if failed else CONVERGED
        return Report(
            request,
            point,
            STATUSES[int(code)],
            sum(values),
            math.hypot(*slopes),
            max(estimates),
            max(bounds) if max(bounds) < math.inf else None,
            certified=not failed and max(bounds) <= tol,
            diagnosis=self.note,
            solver=name,
            unconverged_outputs=tuple(failed) if len(codes) > 1 else (),
        )


class Targets(NamedTuple):
    """Each output's weighted mean target and total weight, as a row of data would hold them."""

    mean: Tensor
    weight: Tensor

    @property
    def masked(self) -> Tensor:
        return self.weight[0] == 0

    def constant(self, objective: LinearObjective) -> Tensor:
        """The outputs that have no best predictor, as a label that is always 0 has none."""
        return objective.loss.is_extreme(self.mean[0]) & ~self.masked

    def note(self, objective: LinearObjective) -> str:
        kinds = {
            "the same label in every row, so there is nothing to learn": self.constant(objective),
            "weight 0 in every row, so there is nothing to fit": self.masked,
        }
        found = {what: chosen.nonzero()[:, 0].tolist() for what, chosen in kinds.items()}
        return " ".join(
            f"{named_outputs(chosen).capitalize()} {'have' if chosen[1:] else 'has'} {what}."
            for what, chosen in found.items()
            if chosen
        )


def named_outputs(outputs: Sequence[int]) -> str:
    more = f" and {len(outputs) - _MOST_NAMED} more" * (len(outputs) > _MOST_NAMED)
    return f"output{'s' * (len(outputs) > 1)} {', '.join(map(str, outputs[:_MOST_NAMED]))}{more}"
