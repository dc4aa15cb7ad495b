"""What earlier releases stored opens whole, and goes on to the optimum that they reached."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from stored_runs import CHECKPOINTS, PICKLED_OPTIMIZERS, WEIGHTS, X
from write_fixtures import plain

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/checkpoints.pt"))


@functools.cache
def stored(release):
    checkpoints = torch.load(release / "checkpoints.pt", weights_only=True)
    return {"checkpoints": checkpoints, **pickle.loads((release / "pickles.pickle").read_bytes())}


def each(kind):
    cases = [
        pytest.param(name, saved, id=f"{release.name} {name}")
        for release in RELEASES
        for name, saved in stored(release)[kind].items()
    ]
    assert cases
    return pytest.mark.parametrize("name, saved", cases)


def assert_holds(found, expected):
    """Later releases may add fields."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert_holds(found[key], item)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        np.testing.assert_equal(found, expected)


def assert_goes_on(run, parts, saved):
    model, *_, optimizer = parts
    before, objectives = saved["stored"], saved["objectives"]
    made = len(before["history"])
    assert_holds(plain(optimizer.result), {**before, "passes": before["passes"] + run.refetches})
    assert optimizer.converged == (before["status"] == "converged")
    if run.batches:  # the batches before the checkpoint count, so the epoch is one whole pass
        run.finish_epoch(*parts)
        assert optimizer.result.passes == len(optimizer.result.history) == made + 1
    end = optimizer.solve()
    assert end.converged and end.objective == pytest.approx(objectives[-1], abs=2e-6)
    for parameter, expected in zip(model.parameters(), saved["optimum"], strict=True):
        np.testing.assert_allclose(parameter.detach(), expected, atol=0.01)
    assert_holds(plain(end.history[:made]), before["history"])
    # It did not start over: the next pass is at the point that the stored solver had asked for.
    found = [progress.objective for progress in end.history]
    assert found[: made + 1] == pytest.approx(objectives[: made + 1], abs=1e-6)
    assert len(found) - made <= 1.5 * (len(objectives) - made)
    assert not made or "mode" in run.options or end.rows_sampled == before["rows_sampled"]


@each("checkpoints")
def test_a_checkpoint_resumes(name, saved):
    model, *_, optimizer = parts = CHECKPOINTS[name].start()
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_goes_on(CHECKPOINTS[name], parts, saved)


@each("optimizers")
def test_a_pickled_optimizer_resumes_also_if_pickled_again(name, saved):
    assert_goes_on(PICKLED_OPTIMIZERS[name], pickle.loads(saved["pickle"]), saved)
    again = pickle.dumps(pickle.loads(saved["pickle"]))
    assert_goes_on(PICKLED_OPTIMIZERS[name], pickle.loads(again), saved)


@each("results")
def test_a_pickled_result_opens(name, saved):
    result, fields = pickle.loads(saved[0]), saved[1]
    assert type(result).__name__ == name.split()[-1] and repr(result)
    assert result.converged == (name != "unfinished Result")
    assert_holds(plain(result), fields)


@each("estimators")
def test_a_pickled_estimator_predicts_and_fits_again(name, saved):
    estimator, (attributes, y, predictions) = pickle.loads(saved[0]), saved[1:]
    assert_holds({key: plain(getattr(estimator, key)) for key in attributes}, attributes)
    close = predictions if name == "ReuseClassifier" else pytest.approx(predictions, rel=1e-5)
    assert estimator.predict(X).tolist() == close
    estimator.fit(X, y, sample_weight=WEIGHTS)
    np.testing.assert_allclose(estimator.coef_, attributes["coef_"], atol=2e-3)
