"""One fit from start to finish. The model only ever holds the best point a pass has checked."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_reuse._data.batch import Batch
from torch_reuse._data.devices import plain_arithmetic
from torch_reuse._fit import diagnosis, records
from torch_reuse._fit.paper_plan import MeanTarget, PaperPlan, follow_plan, plan_paper
from torch_reuse._fit.parameters import Parameters, assign
from torch_reuse._fit.penalties import Strength, as_penalty
from torch_reuse._fit.problem import Problem, Watcher
from torch_reuse._fit.report import as_result
from torch_reuse._fit.resident import ResidentRows
from torch_reuse._fit.sampler import RowSampler
from torch_reuse._fit.settings import Settings
from torch_reuse._fit.survey import Survey
from torch_reuse._kernels import problem_size
from torch_reuse._model.modules import own_evaluation
from torch_reuse._objective.objective import flatten, unflatten
from torch_reuse._objective.passes import GRADIENT, MOMENTS, NOTHING, Evaluation, Request
from torch_reuse._penalties.penalty import Penalty
from torch_reuse._solver.choice import Solvers
from torch_reuse._solver.gram.equations import NormalEquations
from torch_reuse._solver.solver import Neighbour, Report, Solver, SolverState
from torch_reuse.framework import Loop
from torch_reuse.framework._result import Progress, Result, Status

T = TypeVar("T")
NO_PASS = Evaluation(0.0, 0.0, torch.empty(0, device="cpu"), 1.0)


class Fit:
    """Every rank has one. Only the leader has a solver and its state; all have its ``report``.

    Attributes:
        accepted: the latest pass that gave a new best point.
        held: the point that the model was last given or seen to hold.
        layout, checksum, strengths: the problem that the solver is working on.
        abandoned: the solver was interrupted half way through a step, or cannot go on for another
            reason, so a new one must start from the model's parameters.
        in_loop: a training loop is making the passes, so the solver must be one that needs them.
        paused: the rows may have changed since the last pass, so even a solver that holds them
            all must read them once more.
        fits: how many fits share the rows, as those of a path do.
        equations: the normal equations, if the first pass gathered them.
        observers: called with each pass's :class:`Progress`.
    """

    def __init__(self, problem: Problem, parameters: Parameters, settings: Settings) -> None:
        self.problem, self.parameters, self.settings = problem, parameters, settings
        self.ranks, self.queries = problem.ranks, problem.queries
        self.sampler = RowSampler(
            problem, settings.cache_size, settings.sampling, bool(settings.paper), parameters.has_l1
        )
        self.loop = Loop(
            self.sampler,
            mode=settings.mode,
            noise=settings.noise,
            seed=settings.seed,
            queries=self.queries,
        )
        self.solver: Solver | None = None
        self.state: SolverState | None = None
        self.accepted: tuple[Request, Evaluation] | None = None
        self.report: Report | None = None
        self.paper_plan: PaperPlan | None = None
        self._targets = MeanTarget()
        self.held: Tensor | None = None
        self.layout: tuple[Any, ...] | None = None
        self.checksum = ""
        self.abandoned = self.in_loop = self.paused = False
        self.fits = 1
        self.equations: NormalEquations | None = None
        self._penalty: tuple[list[Strength], Penalty] | None = None
        self.strengths: list[Strength] = []
        self.history: list[Progress] = []
        self.observers: list[Callable[[Progress], None]] = []
        self.seconds = 0.0
        self._since = 0.0
        self._overflows = 0  # passes in a row

    @contextmanager
    def working(self) -> Iterator[None]:
        """Wraps all work on the fit: times it, and shields it from the caller's torch modes."""
        if self.layout != self.present_layout():
            self.parameters.check()
        self._since = time.perf_counter()
        try:
            device = self.parameters.trained()[0].device
            with plain_arithmetic(device), own_evaluation(), problem_size(self.problem.pass_values):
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

    def present_layout(self) -> tuple[Any, ...]:
        return self.parameters.layout(), self.problem.source.version

    @property
    def moved(self) -> bool:
        """Whether the model has left the device that holds the cache and the solver."""
        set_up = self.layout == self.present_layout()
        return set_up and self.parameters.trained()[0].device != self.problem.objective.device

    def description(self) -> dict[str, Any]:
        """What must be the same on every rank, and in a checkpoint, for one solver to go on."""
        criterion, settings, paper = self.problem.criterion, self.settings, self.settings.paper
        return {
            "trained parameters": [[*p.shape, str(p.dtype)] for p in self.parameters.trained()],
            "criterion": getattr(criterion, "__name__", type(criterion).__name__),
            "frozen parameters, buffers or criterion options": self.parameters.checksum(criterion),
            "cache_size, mode or sampling": [settings.cache_size, settings.mode, settings.sampling],
            "prox or smoothness": paper and [paper.prox, paper.smoothness],
            **({"standardize": True} if settings.standardize else {}),
        }

    def _same_problem(self) -> bool:
        same_layout = self.layout == self.present_layout()
        return same_layout and self.checksum == self.parameters.checksum(self.problem.criterion)

    def _untouched(self) -> bool:
        """Whether the parameters and their penalties are as this fit left them."""
        ordered = self.problem.objective.parameters
        same_penalty = self.strengths == self.parameters.strengths(ordered)
        return same_penalty and self.held is not None and self._holds(self.held)

    def _holds(self, point: Tensor) -> bool:
        ordered = self.problem.objective.parameters
        if point.is_cpu and ordered[0].is_cpu:  # spares a copy; a device would wait for each
            return all(
                torch.equal(p.to(point), q)
                for p, q in zip(ordered, unflatten(point, ordered), strict=True)
            )
        return torch.equal(flatten(ordered).to(point), point)

    def catch_up(self, watch: Watcher | None = None, hashing: bool = False) -> bool:
        """Set up, or follow the user's changes, with a pass at the model. Says if it had to."""

        def verdict() -> tuple[bool, bool]:
            same = self._same_problem()
            idle = self.in_loop and same and self.running and self.request.detail == NOTHING
            intact = same and self._untouched() and not (self.abandoned or idle)
            # A finished fit has no more work for the device that it was made on.
            return (False, intact and not self.running) if self.moved else (same, intact)

        same_problem, can_go_on = map(all, zip(*self.ranks.each(verdict), strict=True))
        if can_go_on:
            return False
        trained = self.parameters.trained()
        self.ranks.agree(
            lambda: {**self.description(), "penalties": self.parameters.strengths(trained)}
        )
        if same_problem:
            point = self.problem.leaders_point()
            detail = GRADIENT if self.settings.paper else MOMENTS
            self.start(Request(point, detail, self.request.precise, None, self.request.shift))
            self.sweep(watch, hashing)
        else:
            request, evaluation = self.first_pass(watch, hashing)
            self.start(request)
            if evaluation is not None or self.request.detail == NOTHING:
                self.advance(evaluation or NO_PASS)
            else:
                self.sweep(hashing=hashing)
            self.checksum = self.parameters.checksum(self.problem.criterion)
            self.layout = self.present_layout()
        return True

    def first_pass(
        self, watch: Watcher | None = None, hashing: bool = False
    ) -> tuple[Request, Evaluation | None]:
        """Meet the data: check it, measure it, and evaluate the model as it stands.

        The evaluation is that of the first solver's own first request. There is none if it needs
        none, or if the objective was not known until all the rows had been seen.
        """
        problem, sampler, settings = self.problem, self.sampler, self.settings
        self.layout, self.report, self.loop.current = None, None, None
        if self.loop.mode == "reuse":  # a second set-up then caches the same rows as the first
            self.loop.generator.manual_seed(self.loop.generator.initial_seed())
        batches = problem.open(self.parameters.trained(), problem.source.sweep())
        objective, sample = problem.objective, problem.encoded_sample
        survey = Survey(objective, sample, settings.standardize)
        asked = request = problem.first_request()
        self._penalty, self.equations, problem.sizes, sampler.takes_all = None, None, [], False
        if settings.paper:
            if sample.weight is not None and sample.weight.ndim > 1:
                raise ValueError(
                    "the paper's form takes one weight a row; use ReuseCatalyst itself"
                )
            asked = request = replace(request, detail=GRADIENT, precise=True, shift=None)
            self.paper_plan, self._targets = None, MeanTarget()
        else:
            self.equations = (solvers := self._solvers()).wanted_equations()
            solvers = solvers if self.equations is None else self._solvers()
            asked = solvers.first().first_request(objective, request)
        if survey.needed:
            asked = replace(request, detail=NOTHING)

        def watch_all(batch: Batch, rows: Batch | None) -> None:
            for gatherer in (survey if survey.needed else None, self.equations):
                if gatherer is not None and rows is not None:
                    gatherer.add(rows)
            if watch is not None:
                watch(batch, rows)

        self.ranks.each(lambda: sampler.before_pass(self.loop.generator, first=True))
        evaluation = problem.first_pass(batches, asked, self.also_sampling(watch_all), hashing)
        if survey.needed:
            survey.finish(self.ranks)
            self._penalty = None
        return request, None if survey.needed or asked.detail == NOTHING else evaluation

    def also_sampling(self, watch: Watcher | None) -> Watcher:
        def watch_both(batch: Batch, rows: Batch | None) -> None:
            self.sampler.watch(batch, rows)
            if self.settings.paper and self.paper_plan is None:
                self._targets.add(self.problem.objective.loss, rows)
            if watch is not None:
                watch(batch, rows)

        return watch_both

    @property
    def penalty(self) -> Penalty:
        """That of the groups as they are now."""
        objective = self.problem.objective
        strengths = self.parameters.strengths(objective.parameters)
        if self._penalty is None or self._penalty[0] != strengths:
            self._penalty = strengths, as_penalty(strengths, objective)
        return self._penalty[1]

    def _solvers(self, penalty: Penalty | None = None) -> Solvers:
        problem, settings, caches = self.problem, self.settings, self.loop.current
        # Until a pass has been made, only rows that can be fetched have a known number.
        rows = sum(problem.sizes) or (problem.source.size or 0) * problem.random_access
        cached = self.sampler.count(rows) if rows else 0
        if caches:
            cached = rows if caches[0].whole else caches[0].rows
        return Solvers(
            problem.objective,
            penalty or self.penalty,
            settings.tol,
            self.loop,
            problem.encoded_sample,
            rows,
            cached,
            problem.memory,
            settings.acceleration,
            settings.inner_steps,
            settings.certify,
            partial(_diagnosis, problem),
            free=settings.leaves_solver_open and not self.in_loop,
            holdable=0 < rows == cached or (not caches and self.sampler.can_hold(rows)),
            fits=self.fits,
            equations=self.equations,
        )

    def new_solver(self, penalty: Penalty, key: str | None = None) -> Solver:
        """The one to begin with, unless a checkpoint names another."""
        settings = self.settings
        if settings.paper is None:
            self._family = self._solvers(penalty)
            return self._family.first() if key is None else self._family.named(key)
        if self.sampler.measurements()[1] is not None:
            known = self._targets, self.paper_plan
            self.paper_plan = plan_paper(self.sampler, settings, penalty, *known)
        assert self.paper_plan is not None
        return follow_plan(self.paper_plan, self.sampler, settings, penalty, self.loop)

    def start(self, request: Request, neighbour: Neighbour | None = None) -> None:
        """Begin solving at the request's point, with the groups' present penalties."""
        objective, penalty, start = self.problem.objective, self.penalty, request.point
        self.abandoned = True  # until it has taken in its first pass
        self._overflows = 0

        def begin() -> Any:
            self.solver = solver = self.new_solver(penalty)
            self.sampler.takes_all = solver.takes_all_rows
            self.state = solver.init(solver.first_request(objective, request), neighbour)
            return records.pack(self.state.request) if self.ranks.count > 1 else self.state.request

        first = self.ranks.lead(begin)
        first = records.unpack(first, objective.device, Request) if self.ranks.count > 1 else first
        self.report = Report(first, start)
        self.strengths = self.parameters.strengths(objective.parameters)
        self.held = start if self.fits > 1 or self._holds(start) else flatten(objective.parameters)

    @property
    def draws_again(self) -> bool:
        return self.loop.current is None or (self.loop.mode != "reuse" and self.request.draw)

    def sweep(self, watch: Watcher | None = None, hashing: bool = False) -> None:
        """Make the requested pass, and advance."""
        make_passes([[self]], watch, hashing)

    def solve(self, last_pass: int) -> Result:
        """Make passes until the fit ends or their count would exceed ``last_pass``."""

        def schedule() -> Iterator[list[Fit]]:
            while self.running:
                fetching = self.draws_again and self.sampler.sweeps_to_fetch
                if self.queries.full + 1 + fetching > last_pass:
                    return
                yield [self]

        with self.working():
            try:
                self.retrying(self.catch_up)
                last_pass = self.ranks.lead(lambda: last_pass)
                with self.committing():
                    make_passes(schedule())
            finally:
                self.problem.source.rest(keep=self.running)
                self.paused = self.running
        return self.result(limited=True)

    def retrying(self, work: Callable[[], T]) -> T:
        """Recover from a full device by keeping fewer rows there."""
        return cast(ResidentRows, self.problem.source).retrying(work, self.loop.generator)

    def advance(self, evaluation: Evaluation) -> None:
        if self.request.detail == NOTHING:
            self.problem.check_unchanging()
        caches = self.retrying(self.loop.sample) if self.draws_again else self.loop.current
        solver, state, request, shared = self.solver, self.state, self.request, self.ranks.count > 1

        def decide() -> Any:
            assert solver and state and caches
            self.state = solver.step(state, evaluation, caches[0])
            report = solver.report(self.state, caches[0])
            found = report.diagnosis or diagnosis.of_state(self.problem, solver, self.state)
            report = replace(report, rows_sampled=self.queries.distinct, diagnosis=found)
            if self.state.gives_way:
                self.solver, self.state = self._family.hand_over(self.state)
                report = replace(report, request=self.state.request)
            return records.pack(report) if shared else report

        self.abandoned = True
        try:
            report = self.ranks.lead(partial(self.retrying, decide))
        except BaseException:
            if solver and state and not shared:  # keep the point that this pass has just checked
                self.report = solver.interrupted(state, evaluation) or self.report
            raise
        report = records.unpack(report, self.problem.objective.device, Report) if shared else report
        if self.sampler.takes_all and self.solver and not self.solver.takes_all_rows:
            # Its successor's steps would be slow on so large a cache.
            self.sampler.takes_all, self.loop.current = False, None
            self.retrying(self.loop.sample)
        # One step may well overflow. If nothing finite follows, the data may have changed.
        self._overflows = 0 if math.isfinite(evaluation.loss) else self._overflows + 1
        if self._overflows == (2 if report.status is Status.RUNNING else 1):
            self.ranks.each(self.problem.find_bad_rows)
        self.report, self.abandoned = report, False
        plain = request.detail != NOTHING and not request.parts
        if plain and (report.point is request.point or torch.equal(report.point, request.point)):
            self.accepted = request, evaluation
        far_out = diagnosis.of_far_out_value(self.problem, report.status)
        self.take(replace(report, diagnosis=far_out) if far_out else report)

    def take(self, report: Report) -> None:
        """Make a solver's report the fit's, and tell the observers."""
        self.report = report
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
            ordered, point = self.problem.objective.parameters, self.report.point
            if not self._holds(point):
                assign(ordered, point)
            self.held = point

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Commit afterwards, however the work ends."""
        try:
            yield
        finally:
            self.commit()

    def result(self, limited: bool = False) -> Result:
        """``limited`` says that a running fit has used up its passes."""
        status = Status.MAX_PASSES if limited else Status.RUNNING
        return self._counted(as_result(self.report, status, self.queries.full, self.history))

    def present_result(self) -> Result:
        """Claims nothing about a model that has been changed since the last pass. Local."""
        if self._same_problem() and self._untouched():
            return self.result()
        return self._counted(as_result(None, Status.RUNNING, self.queries.full, self.history))

    def _counted(self, result: Result) -> Result:
        told = self.history[-1].rows_sampled if self.history else 0  # only the leader counts them
        rows = self.queries.distinct if self.ranks.leads else told
        return replace(result, rows_sampled=rows, engine=self.problem.engine)


def _diagnosis(problem: Problem, objective: Any, solver: Solver, state: SolverState) -> str:
    """For the part of a problem that one output is."""
    part = copy.copy(problem)
    part.objective = objective
    return diagnosis.of_state(part, solver, state)


def make_passes(
    schedule: Iterable[Sequence[Fit]], watch: Watcher | None = None, hashing: bool = False
) -> None:
    """The one loop over passes. The schedule names the fits that share each one."""
    for fits in schedule:
        first = fits[0]
        reads = first.draws_again or hashing or first.paused
        first.paused = False
        if all(fit.request.detail == NOTHING for fit in fits) and not reads:
            first.queries.count_full()  # their solvers make it, on the rows that they hold
            for fit in fits:
                fit.advance(NO_PASS)
            continue
        sampling = first.draws_again and first.problem.streams
        if sampling:
            first.sampler.before_pass(first.loop.generator, first=False)
        watcher = first.also_sampling(watch) if sampling else watch
        sweep = partial(first.problem.sweep, [fit.request for fit in fits], watcher, hashing)
        evaluations = sweep() if watcher else first.retrying(sweep)
        for fit, evaluation in zip(fits, evaluations, strict=True):
            fit.advance(evaluation)
        del evaluations, evaluation  # a rejected step's Gram matrices may take gigabytes
