"""Tables and plots of the results, and the file that gathers them problem by problem."""

from __future__ import annotations

import json
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from peers import PEERS

from harness.problem import TARGETS
from harness.timing import Run


@dataclass
class Comparison:
    """One problem in one run. The first of ``ours`` is the checkout with no variant's options."""

    ours: list[Run]
    baseline: Run | None
    peers: list[Run]
    method: str


@dataclass
class Timed:
    """One whole job, beside one peer."""

    ran: str
    seconds: float
    gap: float
    peer: str
    peer_threads: int
    peer_seconds: float


Results = dict[str, Comparison | Timed | str]  # a study's result is its Markdown


def line(cells: Sequence) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def table(titles: Sequence[str], rows: Iterable[Sequence]) -> str:
    return "\n".join(map(line, [titles, ["---"] * len(titles), *rows]))


def _seconds(run: Run, target: int = -1) -> str:
    return f"{run.time(target):.3g}" if run.seconds[target] else f"> {run.spent:.3g}"


def _ratio(other: Run, run: Run) -> float:
    return (other.seconds[-1] or other.spent) / run.time()


def _against(other: Run | None, run: Run) -> list[str]:
    if other is None or not other.spent:
        return ["", ""]
    ratio = f"{'' if other.seconds[-1] else '> '}{_ratio(other, run):.3g}"
    return [_seconds(other), ratio if run.seconds[-1] else ""]


def _rival(comparison: Comparison) -> Run | None:
    """If none reached the gap, the one that came nearest."""
    return min(comparison.peers, key=lambda run: (run.time(), run.gap or np.inf), default=None)


def summary(comparisons: dict[str, Comparison]) -> str:
    titles = ["problem", "solver", "ours, s", "passes", "true gap", "fastest peer", "its s"]
    titles += ["speed-up", "baseline's passes", "its s", "speed-up"]
    rows, ratios = [], []
    for name, one in comparisons.items():
        rival, baseline = _rival(one), one.baseline
        for run in one.ours:
            cells = [f"{name}, {run.variant}" if run.variant else name, run.ran]
            cells += [f"{run.spent:.3g} ({run.note})" if run.note else _seconds(run)]
            cells += [run.passes[-1] or "", "" if run.gap is None else f"{run.gap:.0e}"]
            cells += [rival.solver if rival else "", *_against(rival, run)]
            rows.append([*cells, baseline and baseline.passes[-1] or "", *_against(baseline, run)])
        ratios += [_ratio(rival, one.ours[0])] if rival else []
    used = [index for index in range(len(titles)) if any(row[index] for row in rows)]
    text = table([titles[i] for i in used], ([row[i] for i in used] for row in rows))
    if len(ratios) > 1 and min(ratios) > 0:
        mean = statistics.geometric_mean(ratios)
        text += f"\n\nGeometric mean of the speed-ups over peers: {mean:.1f}."
    return text


def jobs(results: Results) -> str:
    titles = ["job", "solver", "ours, s", "worst gap", "peer", "its threads", "its s", "speed-up"]
    rows = [
        [name, one.ran, f"{one.seconds:.3g}", f"{one.gap:.0e}", one.peer, one.peer_threads]
        + [f"{one.peer_seconds:.3g}", f"{one.peer_seconds / one.seconds:.3g}"]
        for name, one in results.items()
        if isinstance(one, Timed)
    ]
    return table(titles, rows) if rows else ""


def details(name: str, one: Comparison) -> str:
    rows = []
    for run in filter(None, [*one.ours, one.baseline, *one.peers]):
        solver = run.solver if run.solver in PEERS else f"torch_reuse, {run.solver}"
        settings = ", ".join(filter(None, [run.variant, run.threads and f"threads={run.threads}"]))
        cells = [f"{solver} ({settings})" if settings else solver]
        for target in range(len(TARGETS)):
            seconds = run.seconds[target]
            cells += [f"{seconds:.3g}", run.passes[target] or ""] if seconds else ["", ""]
        if run.seconds[-1] is None:
            reached = "" if run.gap is None else f"gap {run.gap:.0e} "
            cells[-2] = f"no: {reached}after {run.spent:.3g} {run.note}".strip()
        rows.append(cells)
    titles = ["solver", "s to 1e-4", "passes", "s to 1e-6", "passes"]
    return f"**{name}** ({one.method})\n\n{table(titles, rows)}"


def _comparisons(results: Results) -> dict[str, Comparison]:
    return {name: one for name, one in results.items() if isinstance(one, Comparison)}


def markdown(results: Results) -> str:
    comparisons = _comparisons(results)
    parts = [summary(comparisons)] if comparisons else []
    parts += [details(name, one) for name, one in comparisons.items()]
    parts += [jobs(results)]
    parts += [f"**{name}**\n\n{one}" for name, one in results.items() if isinstance(one, str)]
    return "\n\n".join(filter(None, parts)) + "\n"


def plot(results: Results, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    comparisons = {name: one for name, one in _comparisons(results).items() if one.ours[0].curve}
    if not comparisons:
        return
    columns = min(3, len(comparisons) + 1)
    rows = -(-(len(comparisons) + 1) // columns)
    figure = Figure((4.2 * columns, 3.3 * rows), layout="constrained")
    grid, handles = figure.subplots(rows, columns).flatten(), {}
    palette = colormaps["tab20"].colors
    colours = dict(zip(PEERS, palette[::2] + palette[1::2], strict=False))
    for axes, (name, one) in zip(grid, comparisons.items(), strict=False):
        for run in [one.ours[0], *(run for run in one.peers if run.curve)]:
            seconds, gaps = np.array(sorted(map(tuple, run.curve))).T
            is_peer = run.solver in PEERS
            style = {"color": colours.get(run.solver, "black"), "lw": 1.2 if is_peer else 2.5}
            lowest = np.fmin.accumulate(np.maximum(gaps, 1e-9))
            (line,) = axes.loglog(seconds, lowest, marker=".", ms=3, **style)
            handles[run.solver if is_peer else "ReuseCatalyst"] = line
        axes.axhline(TARGETS[-1], color="grey", lw=0.6, ls="--")
        axes.set(title=name, xlabel="seconds", ylabel="relative gap", ylim=(1e-7, 2))
        starts = [one.ours[0].curve[0][0], *(run.time(0) for run in one.peers)]
        axes.set_xlim(left=min(starts) / 2)
        axes.tick_params(which="minor", labelbottom=False)
    for axes in grid[len(comparisons) :]:
        axes.axis("off")
    grid[len(comparisons)].legend(handles.values(), handles, loc="center", frameon=False)
    figure.savefig(path, dpi=90)


def _revive(fields: dict):
    kinds = {"solver": Run, "ours": Comparison, "peer": Timed}
    return next((kind(**fields) for key, kind in kinds.items() if key in fields), fields)


def merge(out: Path, name: str, result: Comparison | Timed | str) -> Results:
    """Put one result into OUT.json and OUT.md. It replaces any earlier one of that name, whole."""
    store = out.with_suffix(".json")
    results = json.loads(store.read_text(), object_hook=_revive) if store.exists() else {}
    results[name] = result
    short = json.loads(
        json.dumps(results, default=asdict), parse_float=lambda x: float(f"{float(x):.4g}")
    )
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in short.items())
    store.parent.mkdir(parents=True, exist_ok=True)
    store.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    out.with_suffix(".md").write_text(markdown(results))
    return results
