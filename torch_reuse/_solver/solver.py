"""What every solver is: settings that never change, and a pure step from one state to the next."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torch_reuse._objective.cache import Cache
from torch_reuse._objective.passes import Evaluation, Grams, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse.framework._result import Status


@dataclass(frozen=True)
class SolverState:
    """All that a solver remembers. A checkpoint stores these records by field name.

    Attributes:
        request: the pass that the solver is waiting for.
        gives_way: it can do no more, and another solver is to go on (``choice.py``).
        onward: where it would have stepped next, once it has converged. No pass has checked that
            point, but a path extrapolates better from it.
    """

    request: Request
    status: Status = Status.RUNNING
    gives_way: bool = False
    onward: Tensor | None = field(default=None, kw_only=True)

    @property
    def gathered(self) -> Grams | None:
        """Gram matrices that it holds, which are too large to store."""
        return None

    def with_grams(self, grams: Grams | None) -> Any:
        """With others in the place of those."""
        return self


@dataclass(frozen=True)
class Report:
    """What the leader's solver tells every rank after a pass.

    ``point`` is the best so far. Gaps are relative.
    """

    request: Request
    point: Tensor
    status: Status = Status.RUNNING
    objective: float = math.nan
    gradient_norm: float = math.nan
    gap_estimate: float = math.inf
    gap_bound: float | None = None
    prox: float = 0.0
    rows_sampled: int = 0
    certified: bool = False
    diagnosis: str = ""
    solver: str = "app"
    unconverged_outputs: tuple[int, ...] = ()
    onward: Tensor | None = None


class Neighbour(NamedTuple):
    """How a fit of the same rows under a similar penalty ended."""

    penalty: Penalty
    state: SolverState
    cache: Cache


S = TypeVar("S", bound=SolverState)


class Solver(ABC, Generic[S]):
    """It reads no data. Its state asks for a pass and :meth:`step` takes that pass in, so a user's
    epochs and ``solve()`` drive it alike.

    Attributes:
        name: as ``Result.solver`` gives it.
        key: as a checkpoint gives it. By default that is its name.
        state_type: the class of its states.
        takes_all_rows: an automatic cache is to hold them all for it.
    """

    name: ClassVar[str]
    key: ClassVar[str]
    state_type: ClassVar[type[SolverState]]
    takes_all_rows: ClassVar[bool] = False
    penalty: Penalty

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.key = vars(cls).get("key", getattr(cls, "name", ""))

    @staticmethod
    def first_request(objective: Any, request: Request) -> Request:
        """What it wants of a first pass, given the request that APP would make."""
        return request

    def init(self, request: Request, neighbour: Neighbour | None = None) -> S:
        """The state that waits for that pass. It may take over what a neighbour has learnt."""
        return self.state_type(request)  # type: ignore[return-value]

    @abstractmethod
    def step(self, state: S, evaluation: Evaluation, cache: Cache) -> S:
        """Take in the requested pass, then finish, give way or request another."""

    @abstractmethod
    def report(self, state: S, cache: Cache) -> Report: ...

    def interrupted(self, state: S, evaluation: Evaluation) -> Report | None:
        """The best point, if it can tell although the step that took in this pass failed."""
        return None

    def loss_gradient(self, state: S) -> Tensor | None:
        """At the best point, for a training loop's own gradient to be compared with."""
        return None
