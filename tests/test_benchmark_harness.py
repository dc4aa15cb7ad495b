"""The benchmark's judge, its handling of peers, and its results file."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch


@pytest.fixture
def harness(monkeypatch):
    pytest.importorskip("sklearn")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    names = "problem", "compare", "report", "timing"
    return SimpleNamespace(**{name: importlib.import_module(f"harness.{name}") for name in names})


def small(harness, loss, **penalties):
    rng = np.random.default_rng(0)
    X = rng.normal(1, 1, (200, 4)).astype(np.float32)
    y = {
        "softmax": rng.integers(3, size=200),
        "squared": rng.normal(size=(200, 3)).astype(np.float32),
    }.get(loss, (X[:, 0] + rng.logistic(size=200) > 1).astype(np.float32))
    return harness.problem.Problem(loss, X, y, loss, **penalties)


@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax", "poisson"])
def test_the_judge_agrees_with_autograd(harness, loss):
    problem = small(harness, loss, l2=0.1, l1=0.02)
    model, (X, y) = torch.nn.Linear(4, problem.outputs).double(), problem.tensors()
    smooth = problem.criterion()(model(X.double()), y if loss == "softmax" else y.double())
    smooth = smooth + 0.05 * model.weight.square().sum()
    smooth.backward()
    value, slope = problem.evaluate(model.weight.detach(), model.bias.detach(), gradient=True)
    assert value == pytest.approx((smooth + 0.02 * model.weight.abs().sum()).item(), abs=1e-12)
    assert slope == pytest.approx(np.c_[model.weight.grad, model.bias.grad], abs=1e-12)
    assert problem.at_zero == pytest.approx(problem.evaluate(0 * slope[:, 1:], 0 * slope[:, 0])[0])


def test_a_peer_given_centred_columns_is_judged_on_the_original_problem(harness):
    from sklearn.linear_model import LogisticRegression

    problem = small(harness, "logistic", l2=0.01)
    exact = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12)
    exact.fit(problem.X.astype(float), problem.y)
    with pytest.raises(RuntimeError, match="leaves a relative gap"):
        problem.certify(1.01 * exact.coef_, exact.intercept_)
    problem.certify(exact.coef_, exact.intercept_)
    (run,) = harness.compare.run_peers(problem, ["newton-cg"], cap=60, device="cpu")
    assert 0 < run.passes[0] <= run.passes[1]
    assert abs(run.gap) < 1e-6


def test_results_are_merged_problem_by_problem(harness, tmp_path):
    def comparison(seconds):
        ours = harness.timing.Run("checkout", "", [None, seconds], [None, 7], gap=1e-7)
        peer = harness.timing.Run("glum", "float64", [None, None], [None, None], [], 1e-3, 12.0)
        return harness.report.Comparison([ours], None, [peer], "seeds=1")

    for name, result in ("a", comparison(1.0)), ("b", comparison(2.0)), ("a", comparison(3.0)):
        harness.report.merge(tmp_path / "out", name, result)
    assert (tmp_path / "out.md").read_text().splitlines()[2:4] == [
        "| a | 3 | 7 | 1e-07 | glum | > 12 | > 4 |",
        "| b | 2 | 7 | 1e-07 | glum | > 12 | > 6 |",
    ]
