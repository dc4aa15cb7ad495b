"""Tables at scale: two fixed effects beside pyfixest, and how the lasso's time grows.

python scripts/fixed_effects.py million   # needs pyfixest
python scripts/fixed_effects.py growth
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from problems import flight_days

from torch_reuse.estimators import ReuseClassifier, ReuseRegressor


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def panel(rows: int, firms: int, markets: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    firm, market = random.integers(0, firms, rows), random.integers(0, markets, rows)
    x = random.normal(size=rows)
    effects = random.normal(0, 0.7, firms)[firm] + random.normal(0, 0.5, markets)[market]
    columns = {"x": x, "firm": pd.Categorical(firm), "market": pd.Categorical(market)}
    return pd.DataFrame(columns | {"y": random.poisson(np.exp(0.3 * x + effects))})


def million() -> None:
    def ours(frame):
        model = ReuseRegressor("poisson", alpha=0, drop_first=True)
        return model.fit(frame.drop(columns="y"), frame["y"])

    small, frame = panel(100_000, 5_000, 300), panel(1_000_000, 50_000, 1_000)
    ours(small)  # each compiles
    model, seconds = timed(lambda: ours(frame))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (
        2 + (sys.platform == "darwin")
    )
    print(f"torch_reuse: {seconds:.2f} s, {model.status_} in {model.n_iter_} passes, ", end="")
    print(f"slope {model.coef_[0]:.10f}, peak memory of the process {peak:.2f} GiB", flush=True)

    import pyfixest

    pyfixest.fepois("y ~ x | firm + market", small, vcov="iid")
    theirs, seconds = timed(lambda: pyfixest.fepois("y ~ x | firm + market", frame, vcov="iid"))
    print(f"pyfixest {pyfixest.__version__}: {seconds:.2f} s, slope {theirs.coef()['x']:.10f}")


def growth() -> None:
    frame, late = flight_days()
    random = np.random.default_rng(0)
    finer = frame.apply(lambda c: 10 * c.cat.codes.astype(int) + random.integers(0, 10, len(c)))
    variants = {
        "frame-lasso": (frame, late),
        "ten times the rows": (pd.concat([frame] * 10, ignore_index=True), np.tile(late, 10)),
        "ten times the levels": (finer.astype("category"), late),
    }
    for name, data in variants.items():
        model = ReuseClassifier(alpha=1e-4, l1_ratio=1, random_state=0)
        seconds = min(timed(lambda m=model, d=data: m.fit(*d))[1] for _ in range(2))
        print(f"{name}: {seconds:.2f} s, {model.status_} in {model.n_iter_} passes", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=["million", "growth"])
    warnings.simplefilter("ignore")  # some firms have no events
    {"million": million, "growth": growth}[parser.parse_args().study]()
