"""Stores what a release's users may have stored, and its public names, for later ones to open.

Run it once for each release, with that release's code on the path, and never again:

    git worktree add ../released <commit>
    PYTHONPATH=../released python tests/compat/write_fixtures.py tests/compat/<version>
"""

import dataclasses
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import public_names
import torch
from stored_runs import CHECKPOINTS, CLASSES, COUNTS, PICKLED_OPTIMIZERS, WEIGHTS, X, softmax

import torch_reuse
from torch_reuse import eigen, estimators, games, geometry, mdp


def plain(value):
    """Built-in types alone, so that reading them back does not depend on torch_reuse."""
    if isinstance(value, torch_reuse.Status):
        return value.value
    if isinstance(value, torch_reuse.framework.Queries):
        return {"full": value.full, "samples": value.samples, "distinct": value.distinct}
    if dataclasses.is_dataclass(value):
        return {one.name: plain(getattr(value, one.name)) for one in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def outcome(run, parts):
    """Where the run stands, and where it ends."""
    model, *_, optimizer = parts
    stored = plain(optimizer.result)
    run.finish_epoch(*parts)
    end = optimizer.solve()
    assert end.converged
    optimum = plain(list(model.parameters()))
    objectives = [progress.objective for progress in end.history]
    return {"stored": stored, "objectives": objectives, "optimum": optimum}


def checkpoints():
    for name, run in CHECKPOINTS.items():
        model, *_, optimizer = parts = run.until_stored()
        weights = {key: value.clone() for key, value in model.state_dict().items()}
        yield name, {"model": weights, "optimizer": optimizer.state_dict(), **outcome(run, parts)}


def optimizers():
    for name, run in PICKLED_OPTIMIZERS.items():
        parts = run.until_stored()
        yield name, {"pickle": pickle.dumps(parts), **outcome(run, parts)}


def results():
    rows = X[:20].astype(np.float64)
    transitions = np.array([[[0.5, 0.5], [1, 0]], [[0, 1], [0.25, 0.75]]])
    box = np.r_[np.eye(2), -np.eye(2)]
    found = {
        "Result": CHECKPOINTS["finished"].until_stored()[-1].result,
        "unfinished Result": CHECKPOINTS["unused"].start()[-1].solve(2),
        "PathResult": torch_reuse.regularization_path(
            *softmax(), [0.1, 0.01], validation=softmax()[1], seed=0
        ),
        "DiscountedResult": mdp.solve_discounted(transitions, np.eye(2), 0.5, seed=0),
        "AverageRewardResult": mdp.solve_average_reward(transitions, np.eye(2), eps=0.1, seed=0),
        "GameResult": games.solve_game(rows, np.ones(20), eps=0.1, seed=0),
        "EigenResult": eigen.top_eigenvector(rows, seed=0),
        "BallResult": geometry.max_inscribed_ball(box, np.ones(4), eps=0.1, seed=0),
    }
    return {name: (pickle.dumps(result), plain(result)) for name, result in found.items()}


def fitted_estimators():
    classifier = estimators.ReuseClassifier(alpha=0.01, class_weight="balanced", random_state=0)
    regressor = estimators.ReuseRegressor("poisson", alpha=0.01, l1_ratio=0.5, random_state=0)
    for estimator, y in ((classifier, np.array(["a", "b", "c"])[CLASSES]), (regressor, COUNTS)):
        estimator.fit(X, y, sample_weight=WEIGHTS)
        facts = plain(vars(estimator)), y.tolist(), estimator.predict(X).tolist()
        yield type(estimator).__name__, (pickle.dumps(estimator), *facts)


def write(folder):
    folder.mkdir()
    warnings.simplefilter("ignore", torch_reuse.ConvergenceWarning)
    torch.save(dict(checkpoints()), folder / "checkpoints.pt")
    pickles = {
        "optimizers": dict(optimizers()),
        "results": results(),
        "estimators": dict(fitted_estimators()),
    }
    (folder / "pickles.pickle").write_bytes(pickle.dumps(pickles))
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names.describe().items())
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
