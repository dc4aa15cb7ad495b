"""Frozen parts of a model: left alone, run no more than needed, and refused with good advice."""

import re
import textwrap

import pytest
import torch
import torch.nn.functional as F
from head_tools import OPTIONS, D, Forward, K, X, Y, counting_rows, fit, loop, solve
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import PerformanceWarning, ReuseCatalyst

CE = nn.CrossEntropyLoss()
LOADER = DataLoader(TensorDataset(X, Y), 150, shuffle=True)


def probe(features):
    return Forward(lambda m, x: m.head(features(m, x)), body=nn.Linear(D, D), head=nn.Linear(D, K))


def without_gradient(model, x):
    with torch.no_grad():
        return model.body(x).tanh()


def assert_fits_the_head(model, result):
    expected = fit(nn.Linear(D, K), model.body(X).tanh().detach(), Y, CE)
    assert result.converged and result.engine == "closed_form"
    assert result.objective == pytest.approx(expected.objective, abs=2e-6)


@pytest.mark.parametrize("run", [solve, lambda *given, **options: loop(*given, **options)[0]])
@pytest.mark.parametrize("how", ["no_grad", "detach", "params"])
def test_a_backbone_that_is_not_trained_stays_as_it_is(how, run):
    def features(m, x):
        return m.body(x).tanh().detach() if how == "detach" else m.body(x).tanh()

    model = probe(without_gradient if how == "no_grad" else features)
    before = model.body.weight.clone()
    result = run(model, LOADER, CE, params=model.head.parameters() if how == "params" else None)
    assert torch.equal(before, model.body.weight)
    assert_fits_the_head(model, result)


def test_a_backbone_without_gradient_is_watched_and_checkpointed_like_a_frozen_one():
    model = probe(without_gradient)
    first, second = (ReuseCatalyst(model, LOADER, CE, **OPTIONS) for _ in range(2))
    first.solve()
    second.load_state_dict(first.state_dict())
    assert second.converged
    model.body.weight.data *= 2
    assert not second.converged
    assert_fits_the_head(model, second.solve())


def test_a_network_trains_what_any_row_reaches_and_nothing_else():
    def routed(m, x):
        far = x[:, -1] > X[:20, -1].max()
        return m.usual(x) + far[:, None] * m.expert(x) if far.any() else m.usual(x)

    layers = {name: nn.Linear(D, K) for name in ("expert", "unused")}
    model = Forward(routed, usual=nn.Sequential(nn.Linear(D, 2), nn.Linear(2, K)), **layers)
    before = {name: layer.weight.clone() for name, layer in layers.items()}
    with pytest.warns(PerformanceWarning):
        fit(model, X, Y, CE, tol=0.05)
    assert [torch.equal(layers[name].weight, old) for name, old in before.items()] == [False, True]


@pytest.mark.parametrize("how", ["plain", "autocast", "functional loss", "functional head"])
def test_the_loop_s_backbone_calls_are_its_own(how):
    model = probe(without_gradient)
    if how == "functional head":
        model.function = lambda m, x: F.linear(without_gradient(m, x), *m.head.parameters())
    rows, own = counting_rows(model.body), []

    def loss_of(batch):
        own.append(sum(rows) - 150 * len(own))
        with torch.autocast("cpu", enabled=how == "autocast"):
            return (F.cross_entropy if how == "functional loss" else CE)(model(batch[0]), batch[1])

    result, _ = loop(model, LOADER, CE, loss_of)
    assert own[1] == own[-1] <= 1.2 * len(X)
    assert_fits_the_head(model, result)


def test_dropout_that_a_trainer_turns_on_is_left_out_of_the_fit():
    model = probe(lambda m, x: m.drop(without_gradient(m, x)))
    model.drop = nn.Dropout()
    with pytest.raises(ValueError, match=r"model.eval\(\) before you make the optimizer"):
        solve(model, LOADER, CE)
    with pytest.warns(UserWarning, match="without dropout"):
        result, _ = loop(model.eval(), LOADER, CE, lambda b: CE(model.train()(b[0]), b[1]))
    assert model.drop.training
    assert_fits_the_head(model, result)


def test_the_advice_for_a_fresh_batch_norm_fills_its_statistics():
    model = nn.Sequential(nn.BatchNorm1d(D, affine=False), nn.Linear(D, K))
    loader = DataLoader(TensorDataset(X / 10, Y), len(X))
    with pytest.raises(ValueError, match="no statistics") as refusal:
        solve(model, loader, CE)
    exec(textwrap.dedent(str(refusal.value).split("first:\n")[1]), globals(), locals())
    standardised = (X - X.mean(0)) / (X.var(0) + 1e-3).sqrt()
    expected = fit(nn.Linear(D, K), standardised, Y, CE).objective
    assert solve(model, loader, CE).objective == pytest.approx(expected, abs=2e-6)

    def train():
        return loop(model, loader, CE, lambda b: CE(model.train()(b[0]), b[1]), tol=1e-3)

    with pytest.raises(ValueError, match="If a trainer") as refusal:
        train()
    exec(str(refusal.value).split("such layer: ")[1], {"model": model})
    assert train()[0].converged


@pytest.mark.parametrize(
    "call",
    [
        lambda model: ReuseCatalyst(model.parameters(), lr=1e-3),
        lambda model: ReuseCatalyst(params=model.parameters(), lr=1e-3),
        lambda model: ReuseCatalyst(model, LOADER, CE, lr=1e-3, momentum=0.9),
    ],
)
def test_a_call_like_adam_s_is_told_the_call_that_works(call):
    model = nn.Linear(D, K)
    with pytest.raises(TypeError, match="no learning rate") as refusal:
        call(model)
    advice = re.search(r"Write (\w+\(.*?\))", str(refusal.value))[1]
    names = {"ReuseCatalyst": ReuseCatalyst, "model": model, "loader": LOADER, "criterion": CE}
    assert eval(advice, names).solve().converged


@pytest.mark.parametrize("criterion", [CE, F.cross_entropy])
def test_a_third_item_that_the_loop_ignores_gets_a_warning_whose_advice_works(criterion):
    model, loader = nn.Linear(D, K), DataLoader(TensorDataset(X, Y, Y + 0.5), 150)

    def ignoring(batch):
        return criterion(model(batch[0]), batch[1])

    def weighting(batch):
        return (F.cross_entropy(model(batch[0]), batch[1], reduction="none") * batch[2]).mean()

    with pytest.warns(UserWarning, match=r"unpack=lambda b: b\[:2\]"):
        loop(model, loader, CE, ignoring, tol=1e-2)
    result, _ = loop(model, loader, CE, ignoring, unpack=lambda b: b[:2])
    assert result.objective == pytest.approx(fit(nn.Linear(D, K), X, Y, CE).objective, abs=2e-6)
    loop(model, loader, CE, weighting, tol=1e-2)


def test_a_loader_that_refills_one_buffer_costs_no_extra_pass():
    class Refilling:
        def __iter__(self):
            x, y = X[:25].clone(), Y[:25].clone()
            for parts in zip(X.split(25), Y.split(25), strict=True):
                yield x.copy_(parts[0]), y.copy_(parts[1])

    result, epochs = loop(nn.Linear(D, K), Refilling(), CE)
    assert result.objective == pytest.approx(fit(nn.Linear(D, K), X, Y, CE).objective, abs=2e-6)
    assert result.passes == epochs + 1


def test_a_checkpoint_counts_the_small_batches_that_wait_to_be_joined():
    model, batches = nn.Linear(D, K), list(zip(X.split(25), Y.split(25), strict=True))
    optimizer = ReuseCatalyst(model, batches, CE, **OPTIONS)
    for count, (x, y) in enumerate(batches * 2):
        if count == 9:
            saved, optimizer = optimizer.state_dict(), ReuseCatalyst(model, batches, CE, **OPTIONS)
            optimizer.load_state_dict(saved)
        CE(model(x), y).backward()
        optimizer.step()
    penalty = sum(p.square().sum() for p in model.parameters()) * 1e-3 / 2
    assert optimizer.result.objective == pytest.approx((CE(model(X), Y) + penalty).item(), 1e-5)
    assert optimizer.result.passes == 4  # set-up, fetching the cache again, and two epochs
