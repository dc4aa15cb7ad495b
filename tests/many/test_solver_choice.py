"""Which solver runs when, and that the one for rows in memory is exact in each of its forms."""

import numpy as np
import pytest
from loop_tools import set_up, train
from reference import CRITERIA, make_case

from torch_reuse import ReuseCatalyst, UniformNoise
from torch_reuse._fit import problem
from torch_reuse._solver import tuning

APP_OPTIONS = [
    {"noise": UniformNoise(1e-9)},
    {"mode": "standard"},
    {"sampling": "smoothness"},
    {"acceleration": "momentum"},
    {"cache_size": 10**6},
    {"inner_steps": 2},
]


def first_solver(optimizer):
    names = []
    optimizer._fit.observers.append(lambda _: names.append(optimizer._fit.report.solver))
    assert optimizer.solve().converged
    return names[0]


@pytest.mark.parametrize("options", APP_OPTIONS, ids=lambda options: next(iter(options)))
def test_an_option_of_app_gets_app(options):
    case = make_case()
    assert first_solver(case.optimizer(case.model(), **options)) == "app"


@pytest.mark.parametrize(
    "loss, rows, options, name",
    [
        ("logistic", 600, {}, "in_memory"),
        ("softmax", 600, {}, "in_memory"),
        ("squared", 600, {}, "ridge"),
        ("squared", 600, {"l1": 0.01}, "gram"),
        ("logistic", 600, {"l1": 0.01}, "app"),
        ("logistic", 5000, {}, "app"),
    ],
)
def test_otherwise_the_problem_decides(loss, rows, options, name):
    case = make_case(loss, rows)
    assert first_solver(case.optimizer(case.model(), **options)) == name


def test_the_paper_s_form_is_app():
    case = make_case()
    optimizer = ReuseCatalyst.paper(case.model(), case.loader(), case.criterion(), weight_decay=0.1)
    assert optimizer.solve().solver == "app"


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
def test_a_loop_takes_over_from_the_in_memory_solver():
    case = make_case()
    model, *_, optimizer = arguments = set_up(case)
    assert optimizer.solve(2).solver == "in_memory"
    train(*arguments)
    assert optimizer.result.solver in ("app", "newton") and case.gap(model) < 1e-6


@pytest.mark.parametrize("loss", [name for name in CRITERIA if name != "squared"])
@pytest.mark.parametrize("form", ["hessian", "blocks", "eigenbasis", "wide"])
@pytest.mark.parametrize("decay_bias", [False, True])
def test_every_form_of_the_in_memory_metric(monkeypatch, loss, form, decay_bias):
    monkeypatch.setattr(problem, "_ALWAYS_PRECISE_VALUES", 0)
    monkeypatch.setattr(tuning, "CHEAP_HESSIAN", np.inf if form == "hessian" else 0)
    monkeypatch.setattr(tuning, "BLOCKS_PAY", (1e9 * (form == "blocks"),) * 2)
    shape = (30, 50) if form == "wide" else (400, 12)
    case = make_case(loss, *shape, l2=1e-2, decay_bias=decay_bias)
    case.X = case.X * np.geomspace(0.1, 3, shape[1], dtype=np.float32) + 1
    optimizer = case.optimizer(model := case.model(), case.dataset())
    result = optimizer.solve()
    assert optimizer._fit.state.built.form == form.replace("wide", "eigenbasis")
    assert result.solver == "in_memory" and case.gap(model) <= 1e-6 and result.passes <= 50
    assert result.objective == pytest.approx(case.objective(model), rel=1e-6)
    assert result.gap_bound is None or result.gap_bound >= 0.99 * case.gap(model)
