"""Ours, its variants, an earlier commit and the peers on one problem."""

from __future__ import annotations

import hashlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import median, median_high

import numpy as np
import problems
import torch
from peers import PEERS
from threadpoolctl import threadpool_limits

from harness import ours
from harness.data import DATA_DIR
from harness.problem import TARGETS, Problem
from harness.timing import SHORT_SECONDS, Run, Trial, settle
from harness.worker import Worker

_WARM_UP_PASSES = 6  # enough to load the kernels, where a whole fit would take too long
_LEAST_CAP = 0.1  # seconds: a peer's first run also loads its code
_BEHIND = 2  # a peer is stopped at this multiple of the fastest peer's time
_THREAD_TRIAL_SECONDS = 1.5  # how far a peer gets in this time decides its number of threads
_REPEATED_SECONDS = 3  # a peer near the lead that is quicker than this gets three runs


@dataclass
class Contender:
    worker: Worker
    options: dict
    variant: str


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def with_optimum(problem: Problem) -> Problem:
    """Where F* is not given, it is that of our float64 fit, if NumPy's gradient there agrees."""
    for one in problem.path or [problem]:
        if one.optimum is not None:
            continue
        probe = one.evaluate(np.full((one.outputs, one.X.shape[1]), 1e-3), np.arange(one.outputs))
        key = hashlib.sha256(f"{probe[0]:.12g} {one.X.sum():.6g}".encode()).hexdigest()[:12]
        file = DATA_DIR / "derived" / f"optimum-{one.name}-{key}.txt"
        if not file.exists():
            say(f"{one.name}: finding the optimum, once")
            found = ours.fit(one, tol=1e-14, dtype="float64")
            one.certify(found.weight, found.bias)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(repr(one.optimum))
        one.optimum = float(file.read_text())
    return problem


def run_ours(name: str, contenders: Sequence[Contender], seeds: int) -> list[Run]:
    """The contenders take turns, seed by seed, so that a slow spell of the machine hits all."""
    fits: dict[int, list[ours.Fit]] = {}
    failures = {}
    for index, one in enumerate(contenders):
        brief = {"max_passes": _WARM_UP_PASSES} if seeds < 5 else {}
        try:
            one.worker(ours.fit_named, name, one.options | brief)
            fits[index] = []
        except (TypeError, ValueError, AttributeError) as error:  # a version may lack an option
            failures[index] = f"{type(error).__name__}: {str(error).splitlines()[0][:100]}"
    for seed in range(seeds):
        for index, done in fits.items():
            one = contenders[index]
            settle()
            options = one.options | {"seed": seed}
            if done and done[-1].seconds < SHORT_SECONDS:
                one.worker(ours.fit_named, name, options)
            done.append(one.worker(ours.fit_named, name, options))
    runs, nothing = [], [None] * len(TARGETS)
    for index, one in enumerate(contenders):
        if index in failures:
            runs.append(Run(one.worker.name, one.variant, nothing, nothing, note=failures[index]))
            say(f"{name}: {one.worker.name} {one.variant}: {failures[index]}")
        else:
            runs.append(_summarise(problems.load(name), one, fits[index]))
    return runs


def _summarise(problem: Problem, contender: Contender, fits: list[ours.Fit]) -> Run:
    """The median over seeds. Each must stop by its own rule, and within the gap."""
    if (features := contender.options.get("features")) in ("float16", "bfloat16"):
        problem = problem.rounded(features)
    problem = with_optimum(problem)
    gap, status = max(problem.gap(fit.weight, fit.bias) for fit in fits), ours.worst_status(fits)
    seconds, passes = median(fit.seconds for fit in fits), median_high(fit.passes for fit in fits)
    history = sorted(fits, key=lambda fit: fit.seconds)[len(fits) // 2].history
    steps = [(at, count, problem.relative(value)) for at, count, value in history]
    rough = next((step for step in steps if step[2] <= TARGETS[0]), (None, None))
    note = status if status != "converged" else "" if gap <= TARGETS[-1] else "gap not reached"
    say(
        f"{problem.name}: {contender.worker.name} {contender.variant}: {seconds:.3g} s "
        f"({median(fit.cpu_seconds for fit in fits):.3g} of CPU), "
        f"passes {[fit.passes for fit in fits]}, gap {gap:.0e}, {status}"
    )
    return Run(
        contender.worker.name,
        contender.variant,
        [rough[0], None if note else seconds],
        [rough[1], passes],
        [(at, relative) for at, _, relative in steps],
        gap,
        seconds,
        note,
        ran=fits[0].solver,
    )


def _chosen(problem: Problem, wanted: Sequence[str]) -> Iterator[str]:
    for name in dict.fromkeys(name for word in wanted for name in PEERS if word in name):
        if not PEERS[name].suits(problem):
            continue
        if importlib.util.find_spec(PEERS[name].package):
            yield name
        else:
            say(f"{problem.name}: {name} is not installed")


def run_peers(problem: Problem, wanted: Sequence[str], cap: float, device: str) -> list[Run]:
    """For each peer, its best variant's best run."""
    runs: list[Run] = []
    for name in _chosen(problem, wanted):
        run = _run_peer(problem, name, cap, device, min(map(Run.time, runs), default=np.inf))
        outcome = f"{run.time():.3g} s" if run.seconds[-1] else f"not in {run.spent:.3g} s"
        say(f"{problem.name}: {name} ({run.variant}): {outcome}, gap {run.gap or np.nan:.0e}")
        runs.append(run)
    return runs


def _run_peer(problem: Problem, name: str, cap: float, device: str, to_beat: float) -> Run:
    peer, runs = PEERS[name], []

    def limit() -> float:
        return min(cap, max(_LEAST_CAP, _BEHIND * min([to_beat, *map(Run.time, runs)])))

    def attempt(variant: str, threads: int, seconds: float) -> Run:
        trial = Trial(problem, seconds, device, centre=peer.centre and not problem.sparse)
        if not runs or runs[-1].time() > SHORT_SECONDS:
            settle()
        with threadpool_limits(threads):
            return replace(trial.run(name, variant, peer.variants[variant]), threads=threads)

    first, brief = next(iter(peer.variants)), min(limit(), _THREAD_TRIAL_SECONDS)
    trials = [attempt(first, count, brief) for count in dict.fromkeys([1, torch.get_num_threads()])]
    threads = min(trials, key=lambda run: (*_rank(run), run.spent)).threads
    for variant in peer.variants:
        if variant != "float64" or not runs or peer.factors or _may_need_float64(runs[0], limit()):
            runs.append(attempt(variant, threads, limit()))
    lead = min(runs, key=_rank)
    if lead.time() < min(_REPEATED_SECONDS, max(SHORT_SECONDS, 1.5 * to_beat)):
        runs += [attempt(lead.variant, trial.threads, limit()) for trial in trials]
    return min(runs + [trial for trial in trials if trial.seconds[-1]], key=_rank)


def _rank(run: Run) -> tuple[float, float]:
    return run.time(), np.inf if run.gap is None else run.gap


def _may_need_float64(run: Run, limit: float) -> bool:
    """Not if this float32 run was long and got there, or was still gaining when time ran out."""
    if run.seconds[-1] is not None:
        return run.time() < _REPEATED_SECONDS
    halfway = min((gap for at, gap in run.curve if at <= run.spent / 2), default=np.inf)
    stalled = run.seconds[0] is not None and run.gap > halfway / 2
    return stalled or run.spent < 0.6 * limit
