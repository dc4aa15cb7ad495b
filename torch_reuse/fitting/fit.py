"""One fit from start to finish. The model only ever holds the best point a pass has checked."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_reuse.data.batch import Batch
from torch_reuse.data.devices import plain_arithmetic
from torch_reuse.data.sampling import draw_sequence
from torch_reuse.fitting import records
from torch_reuse.fitting.paper_plan import PaperPlan, plan_paper
from torch_reuse.fitting.parameters import Parameters, as_penalty, assign
from torch_reuse.fitting.problem import Problem, Watcher
from torch_reuse.fitting.sampler import RowSampler
from torch_reuse.fitting.settings import Settings
from torch_reuse.framework import Loop
from torch_reuse.framework._result import ConvergenceWarning, Progress, Result, Status
from torch_reuse.objectives.model import own_evaluation
from torch_reuse.objectives.objective import GRADIENT, MOMENTS, Evaluation, Request, flatten
from torch_reuse.objectives.penalty import Penalty
from torch_reuse.solver.catalyst import Catalyst
from torch_reuse.solver.paper import PaperSolver
from torch_reuse.solver.solver import Report, Solver


class Fit:
    """Every rank has one. Only the leader's has a solver; all have its latest ``report``.

    Attributes:
        held: the point that the model was last given or seen to hold.
        layout, checksum, strengths: the problem that the solver is working on.
        observers: called with each pass's :class:`Progress`.
    """

    def __init__(self, problem: Problem, parameters: Parameters, settings: Settings) -> None:
        self.problem, self.parameters, self.settings = problem, parameters, settings
        self.ranks, self.queries = problem.ranks, problem.queries
        self.sampler = RowSampler(
            problem, settings.cache_size, settings.sampling, bool(settings.paper)
        )
        self.loop = Loop(
            self.sampler,
            mode=settings.mode,
            noise=settings.noise,
            seed=settings.seed,
            queries=self.queries,
        )
        self.solver: Solver | None = None
        self.report: Report | None = None
        self.paper_plan: PaperPlan | None = None
        self.held: Tensor | None = None
        self.layout: tuple[Any, ...] | None = None
        self.checksum = ""
        self.strengths: list[tuple[float, float]] = []
        self.history: list[Progress] = []
        self.observers: list[Callable[[Progress], None]] = []
        self.seconds = 0.0
        self._since = 0.0

    @contextmanager
    def working(self) -> Iterator[None]:
        """Wraps all work on the fit: times it, and shields it from the caller's torch modes."""
        if self.layout != self.parameters.layout():
            self.parameters.check()
        self._since = time.perf_counter()
        try:
            with plain_arithmetic(self.parameters.trained()[0].device), own_evaluation():
                yield
        finally:
            self.seconds += time.perf_counter() - self._since

    @property
    def request(self) -> Request:
        assert self.report is not None
        return self.report.request

    @property
    def running(self) -> bool:
        return self.report is None or self.report.status is Status.RUNNING

    def untouched(self) -> bool:
        """Whether the parameters and their penalties are as this fit left them."""
        if self.held is None or self.layout != self.parameters.layout():
            return False
        ordered = self.problem.objective.parameters
        same_penalty = self.strengths == self.parameters.strengths(ordered)
        return same_penalty and torch.equal(flatten(ordered), self.held)

    def catch_up(self, watch: Watcher | None = None, hashing: bool = False) -> bool:
        """Set up, or follow the user's changes to the model. Says whether it had to."""
        checksum = self.parameters.checksum(self.problem.criterion)
        same_problem = (self.layout, self.checksum) == (self.parameters.layout(), checksum)
        verdicts = self.ranks.each(lambda: (same_problem, self.untouched()))
        if not all(same for same, _ in verdicts):
            request, evaluation = self.first_pass(watch, hashing)
            self.start(request)
            self.layout, self.checksum = self.parameters.layout(), checksum
            self.advance(evaluation)
        elif not all(untouched for _, untouched in verdicts):
            point = self.problem.leaders_point()
            self.start(replace(self.request, point=point, detail=MOMENTS, constant=None, draw=True))
        else:
            return False
        return True

    def first_pass(
        self, watch: Watcher | None = None, hashing: bool = False
    ) -> tuple[Request, Evaluation]:
        """Meet the data: check it, measure it, and evaluate the model as it stands."""
        problem, sampler = self.problem, self.sampler
        self.layout, self.report, self.loop.current = None, None, None
        batches = problem.open(self.parameters.trained(), problem.source.sweep())
        request = problem.first_request()
        if self.settings.paper:
            request = replace(request, detail=GRADIENT, precise=True, shift=None)
        self.ranks.each(lambda: sampler.before_pass(self.loop.generator, first=True))

        def watch_both(batch: Batch, rows: Batch | None) -> None:
            sampler.watch(batch, rows)
            if watch is not None:
                watch(batch, rows)

        return request, problem.first_pass(batches, request, watch_both, hashing)

    def new_solver(self, penalty: Penalty, request: Request) -> Solver:
        settings, objective = self.settings, self.problem.objective
        if settings.paper is None:
            rows = sum(self.problem.sizes)
            options = settings.acceleration, settings.inner_steps
            return Catalyst(objective, penalty, settings.tol, request, rows, *options)
        if self.sampler.measurements()[1] is not None:
            self.paper_plan = plan_paper(self.sampler, settings, float(penalty.l2[0]))
        plan, size = self.paper_plan, self.problem.sizes[0]
        assert plan is not None
        self.sampler.plan = lambda scores, random: draw_sequence(size, scores, plan.length, random)
        reweighted = settings.sampling != "uniform"
        return PaperSolver(
            objective, penalty, settings.tol, request, plan.prox, plan.smoothness, reweighted
        )

    def start(self, request: Request) -> None:
        """Begin solving at the request's point, with the groups' present penalties."""
        ordered = self.problem.objective.parameters
        strengths = self.parameters.strengths(ordered)
        penalty = as_penalty(strengths, ordered)
        self.solver = self.new_solver(penalty, request) if self.ranks.leads else None
        self.report = Report(request, request.point)
        self.strengths, self.held = strengths, flatten(ordered)

    @property
    def draws_again(self) -> bool:
        return self.loop.current is None or (self.loop.mode != "reuse" and self.request.draw)

    def sweep(self, watch: Watcher | None = None, hashing: bool = False) -> None:
        """Make the requested pass, and advance."""
        if self.draws_again and not self.problem.source.random_access:
            self.sampler.before_pass(self.loop.generator, first=False)
            watch = watch or self.sampler.watch
        self.advance(*self.problem.sweep([self.request], watch, hashing))

    def advance(self, evaluation: Evaluation) -> None:
        caches = self.loop.sample() if self.draws_again else self.loop.current
        solver, shared = self.solver, self.ranks.count > 1

        def decide() -> Any:
            assert solver is not None and caches
            if isinstance(solver, PaperSolver) and self.settings.noise is None:
                self.loop.noise = solver.noise()
            solver.advance(evaluation, caches[0], self.loop.perturb)
            report = solver.report(self.queries.distinct)
            return records.pack(report) if shared else report

        try:
            report = self.ranks.lead(decide)
        except BaseException:
            self.held = None  # the solver may be half way through a step, so start a new one
            raise
        self.report = records.unpack(report, self.problem.objective.device) if shared else report
        self._record()

    def _record(self) -> None:
        report = self.report
        assert report is not None
        progress = Progress(
            self.queries.full,
            report.rows_sampled,
            report.objective,
            report.gradient_norm,
            report.gap_estimate,
            report.prox,
            self.seconds + time.perf_counter() - self._since,
        )
        self.history.append(progress)
        for observer in self.observers:
            observer(progress)

    def commit(self) -> None:
        """Give the model the best point."""
        if self.report is not None and math.isfinite(self.report.objective):
            assign(self.problem.objective.parameters, self.report.point)
            self.held = None if self.held is None else self.report.point

    def result(self, limited: bool = False) -> Result:
        """``limited`` says that a running fit has used up its passes."""
        status = Status.MAX_PASSES if limited else Status.RUNNING
        return as_result(self.report, status, self.queries.full, self.history)


def as_result(
    report: Report | None, unfinished: Status, passes: int, history: list[Progress]
) -> Result:
    if report is None:
        return Result(unfinished, math.nan, passes, 0, math.inf, None, tuple(history))
    status = unfinished if report.status is Status.RUNNING else report.status
    gaps = report.gap_estimate, report.gap_bound
    return Result(status, report.objective, passes, report.rows_sampled, *gaps, tuple(history))


def warn_unless_converged(result: Result) -> None:
    if not result.converged:
        warnings.warn(
            f"Not converged after {result.passes} passes ({result.status}; estimated relative gap "
            f"{result.gap_estimate:.1e}). {result.status.advice}",
            ConvergenceWarning,
            stacklevel=3,
        )
