"""Time and passes to a relative gap of 1e-6, beside the peers and an earlier commit.

python scripts/benchmark.py                      # the five reference problems, and the first fit
python scripts/benchmark.py jobs                 # whole jobs: labels, folds, sweeps and tables
python scripts/benchmark.py probes tables --out docs/benchmarks/results/mine
python scripts/benchmark.py reference --baseline HEAD~1 --no-peers
python scripts/benchmark.py nouns26 --no-peers --also features=float16 cache_size=4000,tol=1e-7
python scripts/benchmark.py probe100 digits --peers lbfgs newton --device cuda
"""

from __future__ import annotations

import argparse
import ast
from contextlib import ExitStack
from pathlib import Path

import problems
import torch
from harness import report
from harness.compare import Contender, run_ours, run_peers, with_optimum
from harness.studies import STUDIES
from harness.worker import AVX2, Worker, restart_with
from peers import PEERS
from problems import PROBLEMS

GROUPS = {
    entry.group: [name for name, other in PROBLEMS.items() if other.group == entry.group]
    for entry in PROBLEMS.values()
}


def options(text: str) -> dict:
    """From "key=value,key=value". A value that is no Python literal is a string."""
    parsed = {}
    for pair in text.split(","):
        key, value = pair.split("=")
        try:
            parsed[key] = ast.literal_eval(value)
        except (ValueError, SyntaxError):
            parsed[key] = value
    return parsed


def _label(given: dict) -> str:
    return ", ".join(f"{key}={value}" for key, value in given.items())


def compare(name: str, workers: list[Worker], arguments: argparse.Namespace) -> report.Comparison:
    entry, (checkout, *baselines) = PROBLEMS[name], workers
    problem, seeds = with_optimum(problems.load(name)), arguments.seeds or entry.seeds
    common = entry.options | {"device": arguments.device} | arguments.options
    variants = [{}, *(entry.also if arguments.also is None else arguments.also)]
    contenders = [Contender(checkout, common | one, _label(one)) for one in variants]
    runs = run_ours(name, contenders + [Contender(one, common, "") for one in baselines], seeds)
    baseline = runs.pop() if baselines else None
    wanted = entry.peers if arguments.peers is None else arguments.peers
    peers = run_peers(problem, wanted, arguments.cap or entry.cap, arguments.device)
    method = {"seeds": seeds, "threads": torch.get_num_threads()} | arguments.options
    return report.Comparison(runs, baseline, peers, _label(method) + ", AVX2" * arguments.avx2)


def parse(argv: list[str] | None, jobs: list[str]) -> argparse.Namespace:
    groups = GROUPS | {"jobs": jobs}
    known = [f"{group}: {' '.join(names)}" for group, names in groups.items()]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join([*known, f"studies: {' '.join(STUDIES)}", f"peers: {', '.join(PEERS)}"]),
        formatter_class=argparse.RawTextHelpFormatter,
    )
    add = parser.add_argument
    add("problems", nargs="*", default=["reference", "first-fit"], help="problems, groups, studies")
    add("--peers", nargs="+", help="parts of their names, in the order to run them; '' is all")
    add("--no-peers", dest="peers", action="store_const", const=[])
    add("--cap", type=float, help="seconds for each run of a peer")
    add("--seeds", type=int, help="fits of ours to take the median of")
    add("--baseline", metavar="COMMIT", help="also run this commit, in turns with the checkout")
    add("--options", type=options, default={}, help="KEY=VALUE,... for every fit of ours")
    add("--also", type=options, nargs="*", help="KEY=VALUE,... for each further variant of ours")
    add("--avx2", action="store_true", help="keep every solver from using AVX-512")
    add("--device", default="cpu", help="for the solvers that use torch")
    add("--out", type=Path, help="merge into OUT.json, OUT.md and OUT.png")
    arguments = parser.parse_args(argv)
    arguments.problems = [one for name in arguments.problems for one in groups.get(name, [name])]
    for name in set(arguments.problems) - {*PROBLEMS, *STUDIES, *jobs}:
        parser.error(f"unknown problem {name}; --help lists them")
    for word in arguments.peers or []:
        if not any(word in name for name in PEERS):
            parser.error(f"no peer's name contains {word}; --help lists them")
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    return arguments


def main(argv: list[str] | None = None) -> None:
    from jobs import JOBS, job  # not at the top, where it would load the checkout into every worker

    arguments, results = parse(argv, list(JOBS)), {}
    if arguments.avx2:
        restart_with(AVX2)
    with ExitStack() as stack:
        commits = [None, arguments.baseline] if arguments.baseline else [None]
        workers = [stack.enter_context(Worker(commit)) for commit in commits]
        for name in arguments.problems:
            if name in JOBS:
                result = job.measure(JOBS[name](), arguments.seeds)
                print(report.jobs({name: result}), end="\n\n", flush=True)
            elif name in STUDIES:
                result = STUDIES[name](workers, arguments.options)
                print(result, end="\n\n", flush=True)
            else:
                result = results[name] = compare(name, workers, arguments)
                print(report.details(name, result), end="\n\n", flush=True)
            if arguments.out:
                merged = report.merge(arguments.out, name + " (AVX2)" * arguments.avx2, result)
    if results:
        print(report.summary(results))
    if arguments.out:
        report.plot(merged, arguments.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
