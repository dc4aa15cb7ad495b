"""What a job is, and how it is timed."""

from __future__ import annotations

import math
import signal
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median
from typing import Any

import torch
from harness.report import Timed
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Job:
    """
    Attributes:
        ours, peer: do the whole job.
        describe: from what ``ours`` returned, the solver that ran and the worst relative gap of
            any fit, found without torch_reuse.
        repeats: of the alternating runs.
    """

    ours: Callable[[], Any]
    peer_name: str
    peer: Callable[[], Any]
    describe: Callable[[Any], tuple[str, float]]
    repeats: int = 3


JOBS: dict[str, Callable[[], Job]] = {}


def job(build: Callable[[], Job]) -> Callable[[], Job]:
    JOBS[build.__name__.replace("_", "-")] = build
    return build


class _Behind(BaseException):
    """Not an Exception, which a peer's own handlers would catch."""


def _give_up(*_: Any) -> None:
    raise _Behind


def _seconds(work: Callable[[], Any], threads: int | None = None, limit: float = 0) -> float:
    """Infinite if it is stopped at the limit, which takes a system with alarms. 0 is no limit."""
    time.sleep(0.1)  # until the other's idle threads have stopped spinning
    with threadpool_limits(threads), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")
        if limit and hasattr(signal, "alarm"):
            signal.signal(signal.SIGALRM, _give_up)
            signal.alarm(math.ceil(limit))
            stack.callback(signal.alarm, 0)
        began = time.perf_counter()
        try:
            work()
        except _Behind:
            return math.inf
        return time.perf_counter() - began


def measure(one: Job, repeats: int | None = None) -> Timed:
    """Medians of alternating runs. The peer takes a turn with one thread, and a turn with all.

    The latter can take ten times as long, so it is stopped once it has lost.
    """
    found = one.ours()  # also loads the kernels
    ours, peer = [], {1: [], torch.get_num_threads(): []}
    for _ in range(repeats or one.repeats):
        for threads, times in peer.items():
            ours.append(_seconds(one.ours))
            times.append(_seconds(one.peer, threads, 0 if threads == 1 else peer[1][-1]))
    threads = min(peer, key=lambda count: median(peer[count]))
    solver, gap = one.describe(found)
    return Timed(solver, median(ours), float(gap), one.peer_name, threads, median(peer[threads]))
