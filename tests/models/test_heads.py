"""Every way of writing a linear head fits like the plain way."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from head_tools import BINARY, SOFT, D, Forward, K, X, Y, fit, loop, plain
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import PerformanceWarning, ReuseCatalyst, regularization_path

CLASS_WEIGHTS = torch.tensor([0.5, 2.0, 1.0, 3.0])
CE, BCE, MSE = nn.CrossEntropyLoss(), nn.BCEWithLogitsLoss(), nn.MSELoss()


def then(function, outputs=K):
    return Forward(lambda m, x: function(m.layer(x)), layer=nn.Linear(D, outputs))


def written(function, *shapes):
    names = dict(zip("wb", shapes, strict=False))
    return Forward(function, **{n: nn.Parameter(torch.zeros(shape)) for n, shape in names.items()})


def smoothed(z, y):
    log_p = F.log_softmax(z, dim=-1)
    return (0.9 * -log_p.gather(-1, y[:, None])[:, 0] + 0.1 * -log_p.mean(-1)).mean()


# The model and the criterion, then the plain criterion and the targets.
SAME = {
    "sigmoid": (lambda: then(torch.sigmoid, 1), nn.BCELoss(), BCE, BINARY),
    "in place": (lambda: then(lambda z: z.sigmoid_().view(-1), 1), nn.BCELoss(), BCE, BINARY),
    "log-softmax": (lambda: then(nn.LogSoftmax(1)), nn.NLLLoss(), CE, Y),
    "log of softmax": (lambda: then(nn.Softmax(1)), lambda p, y: F.nll_loss(p.log(), y), CE, Y),
    "weighted nll": (
        lambda: then(nn.LogSoftmax(1)),
        nn.NLLLoss(CLASS_WEIGHTS),
        nn.CrossEntropyLoss(CLASS_WEIGHTS),
        Y,
    ),
    "lambda": (lambda: nn.Linear(D, K), lambda z, y: F.cross_entropy(z.float(), y), CE, Y),
    "smoothing": (lambda: nn.Linear(D, K), smoothed, nn.CrossEntropyLoss(label_smoothing=0.1), Y),
    "soft": (lambda: nn.Linear(D, K), lambda z, y: (-y * z.log_softmax(1)).sum(1).mean(), CE, SOFT),
    "squares": (lambda: nn.Linear(D, K), lambda z, y: ((z - y) ** 2).mean(), MSE, SOFT),
    "F.linear": (lambda: written(lambda m, x: F.linear(x, m.w, m.b), (K, D), K), CE, CE, Y),
    "x @ w.T": (lambda: written(lambda m, x: x @ m.w.T + m.b, (K, D), (1, K)), CE, CE, Y),
    "x @ w": (lambda: written(lambda m, x: m.b + x @ m.w, (D, K), K), CE, CE, Y),
    "vector": (lambda: written(lambda m, x: x @ m.w + m.b, D, ()), BCE, BCE, BINARY),
    "conv": (
        lambda: nn.Sequential(nn.Unflatten(1, (D, 1, 1)), nn.Conv2d(D, K, 1), nn.Flatten()),
        CE,
        CE,
        Y,
    ),
    "dict": (lambda: then(lambda z: {"logits": z, "p": z.softmax(1)}), CE, CE, Y),
}


def assert_like_plain(result, expected, constant=0.0):
    assert result.converged and result.engine == "closed_form"
    assert result.objective - constant == pytest.approx(expected.objective, abs=2e-6)
    assert result.passes <= 1.5 * expected.passes + 2


@pytest.mark.parametrize("name", SAME)
def test_the_plain_optimum_in_the_plain_passes(name):
    make, criterion, plain_criterion, y = SAME[name]
    model = make()
    result = fit(model, X, y, criterion)
    assert_like_plain(result, plain(plain_criterion, y))
    output = model(X)
    output = output["logits"] if name == "dict" else output
    loss = criterion(output, y.view_as(output) if y is BINARY else y)
    penalty = sum(p.square().sum() for p in model.parameters()) * 1e-3 / 2
    assert result.objective == pytest.approx((loss + penalty).item(), rel=1e-5)


@pytest.mark.parametrize("name", ["sigmoid", "log-softmax", "smoothing", "x @ w"])
def test_as_many_epochs_in_the_loop(name):
    make, criterion, plain_criterion, y = SAME[name]
    result, epochs = loop(make(), DataLoader(TensorDataset(X, y), 300), criterion)
    expected = plain(plain_criterion, y)
    assert result.objective == pytest.approx(expected.objective, abs=2e-6)
    assert epochs <= 1.5 * expected.passes + 2


def test_a_head_s_bias_is_one_whatever_its_name():
    options = {"l1": 0.01, "decay_bias": False, "tol": 1e-3}
    result = fit(SAME["vector"][0](), X, BINARY, BCE, **options)
    expected = fit(nn.Linear(D, 1), X, BINARY, BCE, **options)
    assert result.objective == pytest.approx(expected.objective, abs=2e-4)


def test_a_divergence_includes_the_targets_entropy():
    result = fit(then(nn.LogSoftmax(1)), X, SOFT, nn.KLDivLoss(reduction="batchmean"))
    assert_like_plain(result, plain(CE, SOFT), torch.xlogy(SOFT, SOFT).sum(1).mean().item())


@pytest.mark.parametrize("in_model", [False, True])
def test_a_temperature_rescales_the_penalty(in_model):
    heat = torch.tensor(0.07)
    model = then(lambda z: z / heat) if in_model else nn.Linear(D, K)
    result = fit(model, X, Y, CE if in_model else lambda z, y: CE(z / 0.07, y))
    assert_like_plain(result, fit(nn.Linear(D, K), X, Y, CE, weight_decay=1e-3 * 0.07**2))


def test_a_fixed_shift_is_an_offset_and_a_factor_rescales_the_penalty():
    prior = CLASS_WEIGHTS.log()
    result = fit(then(lambda z: z + prior), X, Y, lambda z, y: 4 * CE(z, y), weight_decay=4e-3)
    data = TensorDataset(X, Y, torch.ones(len(X)), prior.expand(len(X), K))
    expected = ReuseCatalyst(nn.Linear(D, K), data, CE, weight_decay=1e-3, seed=0).solve()
    assert_like_plain(result, expected, 3 * expected.objective)


def focal(z, y):
    loss = F.cross_entropy(z, y, reduction="none")
    return ((1 - (-loss).exp()) ** 2 * loss).mean()


def assert_stationary(model, criterion, x, y):
    model.zero_grad()
    criterion(model(x), y).backward()
    assert max((p.grad + 1e-3 * p).abs().max() for p in model.parameters()) < 2e-3


@pytest.mark.parametrize(
    "make, criterion, y",
    [
        (lambda: nn.Linear(D, K), focal, Y),
        (lambda: then(lambda z: z.clamp(-50, 50)), CE, Y),
        (lambda: then(lambda z: (z.softmax(1) + 1e-9).log()), nn.NLLLoss(), Y),
        (lambda: nn.Linear(D, K), lambda z, y: CE(z, y) + 1e-6 * z.square().mean(), Y),
        (lambda: then(torch.sigmoid), MSE, SOFT),
    ],
)
def test_near_misses_keep_their_own_loss_and_get_a_good_metric(make, criterion, y):
    model = make()
    result = fit(model, X, y, criterion)
    assert result.converged and result.engine == "autograd_loss"
    assert result.passes <= 1.5 * plain(CE, Y).passes + 2
    assert_stationary(model, criterion, X, y)


@pytest.mark.parametrize(
    "function, reason",
    [
        (lambda m, x: m.layer(x) + x[:, :K], "depends on the inputs|replayed"),
        (lambda m, x: m.layer(x) + m.layer(x.flip(1)) / 9, "used again"),
        (lambda m, x: F.linear(x, m.layer.weight.tanh(), m.layer.bias), "goes through tanh"),
        (lambda m, x: (z := m.layer(x)) * z.sigmoid().sub(0.5), "flat or not smooth at zero"),
        (lambda m, x: m.layer(x + m.layer.weight[0] / 9), "goes through"),
        (lambda m, x: (z := m.layer(x)) if m.layer.bias.sum() < 99 else -z, "go through bool"),
    ],
)
def test_other_models_say_once_why_they_are_slow(function, reason):
    model = Forward(function, layer=nn.Linear(D, K))
    optimizer = ReuseCatalyst(model, TensorDataset(X, Y), CE, weight_decay=1e-3)
    with pytest.warns(PerformanceWarning, match=reason) as caught:
        result = optimizer.solve()
    assert len(caught) == 1 and result.converged and result.engine == "autograd_model"
    assert_stationary(model, CE, X, Y)


IDS = (
    torch.randint(30, (len(Y), 5), generator=torch.Generator().manual_seed(0)) // 2 + 4 * Y[:, None]
)
COUNTS = F.one_hot(IDS, 30).sum(1).float()
UNPADDED = COUNTS * (torch.arange(30) != 3)


@pytest.mark.parametrize(
    "make, ids, x",
    [
        (lambda: nn.EmbeddingBag(30, K, mode="sum"), IDS, COUNTS),
        (
            lambda: nn.EmbeddingBag(30, K, padding_idx=3),
            IDS,
            UNPADDED / UNPADDED.sum(1, keepdim=True),
        ),
        (lambda: nn.Embedding(30, K, sparse=True), IDS[:, 0], F.one_hot(IDS[:, 0], 30).float()),
        (
            lambda: Forward(lambda m, i: m.table(i).sum(1), table=nn.Embedding(30, K, 3)),
            IDS,
            UNPADDED,
        ),
    ],
)
def test_tables_and_bags_are_sparse_rows(make, ids, x):
    layer, model = nn.Linear(30, K, bias=False), make()
    assert_like_plain(fit(model, ids, Y, CE), fit(layer, x, Y, CE))
    assert torch.allclose(next(model.parameters()).T, layer.weight, atol=0.03)


@pytest.mark.parametrize("closed", [False, True])
def test_bags_with_offsets_weights_and_a_bias(closed):
    lengths = torch.arange(len(Y)) % 6
    kept = torch.arange(5) < lengths[:, None]
    shares = kept * (1 + IDS % 2.0)

    def collate(rows):
        rows = torch.tensor(rows)
        ends = F.pad(lengths[rows].cumsum(0), (1, 0))
        flat = (part[rows][kept[rows]] for part in (IDS, shares))
        return (next(flat), ends if closed else ends[:-1], next(flat)), Y[rows]

    bag = nn.EmbeddingBag(30, K, mode="sum", sparse=True, include_last_offset=closed)
    model = Forward(lambda m, *x: m.bag(*x) + m.b, bag=bag, b=nn.Parameter(torch.zeros(K)))
    result, epochs = loop(model, DataLoader(range(len(Y)), 300, True, collate_fn=collate), CE)
    x = (F.one_hot(IDS, 30) * shares[..., None]).sum(1)
    assert_like_plain(result, fit(nn.Linear(30, K), x, Y, CE))
    assert result.passes == epochs + 1


def test_a_path_scores_the_model_s_outputs():
    model, data = then(torch.sigmoid, 1), TensorDataset(X, BINARY)
    options = {"validation": data, "score": lambda p, y: (p - y).abs().mean()}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        path = regularization_path(model, data, nn.BCELoss(), [1.0, 1e-2], **options)
    assert path.scores[path.best] == pytest.approx((model(X) - BINARY).abs().mean().item(), 1e-5)
    assert path.results[0].engine == "closed_form"
