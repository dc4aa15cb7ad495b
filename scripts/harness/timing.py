"""How a peer is run so as to give its earliest time at any accuracy, and how that is read off."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from harness.problem import TARGETS, Point, Problem

_FIRST_CHECK_SECONDS = 0.5  # an earlier look at the gap would disturb a short run
_CHECK_GROWTH = 1.3
SHORT_SECONDS = 0.02  # a fit this short suffers more from a cold processor than from busy threads
_CURVE_POINTS, _CURVE_SECONDS = 16, 1.0  # a curve is thinned when its gaps are dear to compute


def settle() -> None:
    time.sleep(0.25)  # lets the last library's worker threads stop spinning


@dataclass
class Run:
    """One solver's figures on one problem. The lists have an entry for each of ``TARGETS``."""

    solver: str
    variant: str
    seconds: list[float | None]  # None where the gap was not reached
    passes: list[int | None]
    curve: list[tuple[float, float]] = field(default_factory=list)  # seconds and gap
    gap: float | None = None  # ours: the worst over the seeds. A peer: the best it reached.
    spent: float = 0.0
    note: str = ""
    threads: int = 0  # a peer's
    ran: str = ""  # which of our solvers

    def time(self, target: int = -1) -> float:
        return np.inf if self.seconds[target] is None else self.seconds[target]


class Trial:
    """What a peer is given: the problem, a limit in seconds, and a judge of its iterates."""

    def __init__(self, problem: Problem, cap: float, device: str = "cpu", centre: bool = False):
        self.cap, self.device, self._judge = cap, device, problem
        self.problem, self._means = problem.centred if centre else (problem, None)
        self._gaps: dict[int, tuple[Point, float]] = {}

    def arrays(self, dtype: str):
        X, y = self.problem.X.astype(dtype, copy=False), self.problem.y
        return X, y if self.problem.loss == "softmax" else y.astype(dtype)

    def gap(self, point: Point) -> float:
        if id(point) not in self._gaps:
            bias = np.asarray(point.bias, dtype=np.float64)
            if self._means is not None:
                weight = np.reshape(point.weight, (bias.size, -1)).astype(np.float64)
                bias = bias - (weight @ self._means).reshape(bias.shape)
            self._gaps[id(point)] = point, self._judge.gap(point.weight, bias)
        return self._gaps[id(point)][1]

    def targets_met(self, point: Point) -> int:
        """For use between timings."""
        if id(point) not in self._gaps:
            self.gap(point)
            if point.seconds > SHORT_SECONDS:
                settle()
        return sum(self.gap(point) <= target for target in TARGETS)

    def run(self, solver: str, variant: str, peer: Callable[[Trial], list[Point]]) -> Run:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the gap is measured instead
            points = peer(self)
            self._survey(points)
            reached = [self._first_within(points, target) for target in TARGETS]
        curve = [(p.seconds, self.gap(p)) for p in points if id(p) in self._gaps]
        curve = [(seconds, gap) for seconds, gap in curve if np.isfinite(gap)]
        seconds, passes = [p and p.seconds for p in reached], [p and p.passes for p in reached]
        best = min((gap for _, gap in curve), default=None)
        spent = max((point.seconds for point in points), default=self.cap)
        return Run(solver, variant, seconds, passes, curve, best, spent)

    def _survey(self, points: list[Point]) -> None:
        deadline = time.perf_counter() + _CURVE_SECONDS
        for index in np.linspace(len(points) - 1, 0, min(len(points), _CURVE_POINTS)):
            if time.perf_counter() < deadline:
                self.gap(points[int(index)])

    def _first_within(self, points: list[Point], target: float) -> Point | None:
        known = [i for i, point in enumerate(points) if id(point) in self._gaps]
        good = next((i for i in known if self.gap(points[i]) <= target), None)
        if good is None:
            return None
        bad = max((i for i in known if i < good), default=-1)
        while good - bad > 1:
            middle = (good + bad) // 2
            bad, good = (bad, middle) if self.gap(points[middle]) <= target else (middle, good)
        return points[good]


class Finished(Exception):
    """The peer has reached the gap, or the cap."""


class Trace:
    """For solvers that can be watched. Copying and judging iterates is not charged to them."""

    def __init__(self, trial: Trial) -> None:
        self.points: list[Point] = []
        self.passes, self._trial, self._next_check = 0, trial, _FIRST_CHECK_SECONDS
        self._start = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def record(self, read: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        seconds = self.seconds
        self.points.append(Point(seconds, self.passes, *map(np.array, read())))
        if seconds > self._trial.cap:
            raise Finished
        if seconds > self._next_check:
            self._next_check = _CHECK_GROWTH * seconds
            if self._trial.targets_met(self.points[-1]) == len(TARGETS):
                raise Finished
        self._start = time.perf_counter() - seconds


def timed(fit: Callable[..., tuple], *arguments) -> Point:
    """``fit`` returns the weight, the bias and the passes it made."""
    start = time.perf_counter()
    weight, bias, passes = fit(*arguments)
    return Point(time.perf_counter() - start, passes, weight, bias)


def by_iterations(trial: Trial, fit: Callable[[int], tuple]) -> list[Point]:
    """For solvers that cannot be watched: refit with more iterations, then narrow down."""
    points: dict[int, Point] = {}

    def level(iterations: int) -> int:
        if iterations not in points:
            points[iterations] = timed(fit, iterations)
        return trial.targets_met(points[iterations])

    count = 1
    while level(count) < len(TARGETS) and count < 1 << 14:
        room = trial.cap / points[count].seconds
        if room < 1.4:
            break
        count = max(count + 1, int(count * min(3, room)))
    for wanted in range(1, level(count) + 1):
        enough = min(k for k in points if level(k) >= wanted)
        too_few = max((k for k in points if k < enough), default=0)
        while enough - too_few > max(1, enough // 8):
            middle = (enough + too_few) // 2
            too_few, enough = (too_few, middle) if level(middle) >= wanted else (middle, enough)
    return [points[k] for k in sorted(points)]


def by_tolerance(trial: Trial, fit: Callable[[float], tuple]) -> list[Point]:
    """For solvers whose inner steps follow the tolerance: tighten it by half decades."""
    points = []
    for tol in np.logspace(-1, -12, 23):
        points.append(timed(fit, float(tol)))
        if trial.targets_met(points[-1]) == len(TARGETS) or points[-1].seconds > trial.cap:
            break
    return points
