"""What a job is, and how it is timed."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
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


def _seconds(work: Callable[[], Any], threads: int | None = None) -> float:
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        work()
        return time.perf_counter() - began


def measure(one: Job, repeats: int | None = None) -> dict[str, Any]:
    """Medians of alternating runs. The peer's first runs find its best number of threads."""
    most = torch.get_num_threads()
    found = one.ours()  # also loads the kernels
    trials = {threads: _seconds(one.peer, threads) for threads in dict.fromkeys([1, most])}
    if max(trials.values()) < 1:  # a first call's set-up would decide
        trials = {threads: min(_seconds(one.peer, threads) for _ in range(3)) for threads in trials}
    threads = min(trials, key=trials.__getitem__)
    runs = []
    for _ in range(repeats or one.repeats):
        time.sleep(0.1)  # until the other's idle threads have stopped spinning
        ours = _seconds(one.ours)
        time.sleep(0.1)
        runs.append((ours, _seconds(one.peer, threads)))
    ours, peer = map(statistics.median, zip(*runs, strict=True))
    solver, gap = one.describe(found)
    facts = {"peer": one.peer_name, "peer_threads": threads, "solver": solver, "gap": gap}
    return {"seconds": ours, "peer_seconds": peer, **facts}


HEADER = (
    "| Job | Solver | Seconds | Worst gap | Peer | Its threads | Its seconds | Speed-up |\n"
    "|---|---|---|---|---|---|---|---|"
)


def row(name: str, found: dict[str, Any]) -> str:
    ours, theirs = found["seconds"], found["peer_seconds"]
    cells = name, found["solver"], f"{ours:.3g}", f"{found['gap']:.0e}", found["peer"]
    return (
        "| "
        + " | ".join([*cells, str(found["peer_threads"]), f"{theirs:.3g}", f"{theirs / ours:.2f}"])
        + " |"
    )
