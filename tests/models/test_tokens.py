"""A probe of each token fits like the same probe of the flattened tokens."""

import pytest
import torch.nn.functional as F
from head_tools import OPTIONS, SOFT, D, Forward, K, X, Y, counting_rows, fit, loop, solve
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import PerformanceWarning, ReuseCatalyst, regularization_path

CE = nn.CrossEntropyLoss()
LENGTHS = [3, 7, 1, 9] * 30
SENTENCES = list(zip(X.split(LENGTHS), Y.split(LENGTHS), strict=True))


def padded(sentences):
    x, y = zip(*sentences, strict=True)
    return pad_sequence(x, True), pad_sequence(y, True, -100)


def ragged(batch_size=32, shuffle=False):
    return DataLoader(SENTENCES, batch_size, shuffle, collate_fn=padded)


def flat_cross_entropy(z, y):
    return F.cross_entropy(z.view(-1, K), y.view(-1))


def after_layer(function):
    return Forward(lambda m, x: function(m.layer(x)), layer=nn.Linear(D, K))


@pytest.fixture(scope="module")
def expected():
    return fit(nn.Linear(D, K), X, Y, CE)


def assert_like(result, expected):
    assert result.converged and result.engine == "closed_form"
    assert result.objective == pytest.approx(expected.objective, abs=2e-6)
    assert result.passes <= 1.5 * expected.passes + 2


@pytest.mark.parametrize(
    "make, criterion",
    [
        (lambda: nn.Linear(D, K), CE),
        (lambda: nn.Linear(D, K), flat_cross_entropy),
        (lambda: nn.Linear(D, K), lambda z, y: F.cross_entropy(z.transpose(1, 2), y)),
        (lambda: after_layer(lambda z: z.log_softmax(2)), nn.NLLLoss()),
        (lambda: after_layer(lambda z: z.permute(0, 2, 1)), CE),
        (lambda: after_layer(lambda z: z.view(-1, K)), CE),
        (lambda: Forward(lambda m, x: m.conv(x.mT), conv=nn.Conv1d(D, K, 1)), CE),
    ],
)
def test_padded_sentences(make, criterion, expected):
    assert_like(solve(make(), ragged(), criterion), expected)


def test_sentences_one_at_a_time_beginning_with_a_single_token(expected):
    batches = [(x[None], y[None]) for x, y in SENTENCES[2:] + SENTENCES[:2]]
    assert_like(solve(nn.Linear(D, K), batches, CE), expected)


def test_the_usual_loop_with_padding_that_changes_every_epoch(expected):
    model = nn.Sequential(nn.ReLU6(), nn.Linear(D, K))
    rows = counting_rows(model[0])
    result, epochs = loop(
        model, ragged(shuffle=True), CE, lambda b: CE(model(b[0]).view(-1, K), b[1].view(-1))
    )
    assert_like(result, fit(nn.Linear(D, K), F.relu6(X), Y, CE))
    assert result.passes == epochs + 1 and sum(rows) < (epochs + 1.7) * len(SENTENCES)


def test_regression_with_a_weight_a_token():
    weight = (Y + 1.0) * (Y != 2)
    tokens = TensorDataset(X.view(-1, 5, D), SOFT.view(-1, 5, K), weight.view(-1, 5))
    expected = solve(nn.Linear(D, K), TensorDataset(X, SOFT, weight), nn.MSELoss())
    assert_like(solve(nn.Linear(D, K), tokens, nn.MSELoss()), expected)


def test_a_mean_of_the_sentences_means_is_not_taken_for_the_tokens_mean():
    def by_sentence(z, y):
        losses = F.cross_entropy(z.mT, y, reduction="none")
        return (losses.sum(1) / (y >= 0).sum(1).clamp(min=1)).mean()

    model, (x, y) = nn.Linear(D, K), padded(SENTENCES)
    with pytest.warns(PerformanceWarning, match="over tokens"):
        result = fit(model, x, y, by_sentence, tol=1e-2)
    penalty = sum(p.square().sum() for p in model.parameters()) * 1e-3 / 2
    assert result.objective == pytest.approx((by_sentence(model(x), y) + penalty).item(), 1e-5)


def test_a_network_of_each_token_takes_any_length(expected):
    model = Forward(
        lambda m, x: F.linear(x, 1 * m.layer.weight, m.layer.bias), layer=nn.Linear(D, K)
    )
    with pytest.warns(PerformanceWarning):
        result = solve(model, ragged(16), CE)
    assert result.converged and result.objective == pytest.approx(expected.objective, abs=2e-6)


def test_a_bad_label_is_named_by_its_sentence():
    x, y = padded(SENTENCES)
    y[41, 2] = K
    with pytest.raises(ValueError, match=f"row 41 has the target {K}"):
        fit(nn.Linear(D, K), x, y, CE)


def test_a_checkpoint_resumes_and_a_path_scores_tokens():
    model, data = nn.Linear(D, K), ragged()
    path = regularization_path(model, data, CE, [1.0, 1e-3], validation=data)
    assert path.scores[1] == pytest.approx(CE(model(X), Y).item(), rel=1e-5)
    first, second = (ReuseCatalyst(model, data, CE, **OPTIONS) for _ in range(2))
    result = first.solve()
    second.load_state_dict(first.state_dict())
    assert second.converged and second.result.objective == result.objective
