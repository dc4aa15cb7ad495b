"""A loss and a storage from outside the package, each one class."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, _kernels
from torch_reuse._data.fingerprint import input_hashes
from torch_reuse._data.matrices import Matrix
from torch_reuse._kernels.formulas import exp
from torch_reuse._losses.pointwise import Formula
from torch_reuse._model.criteria import as_loss


class Quantised(Matrix):
    """Bytes, which count in steps of a sixteenth."""

    def __init__(self, codes):
        self.codes = codes

    shape = property(lambda self: self.codes.shape)
    dtype = torch.float32
    device = property(lambda self: self.codes.device)
    nbytes = property(lambda self: self.codes.nbytes)

    def __getitem__(self, rows):
        return Quantised(self.codes[rows])

    def to(self, device):
        return Quantised(self.codes.to(device))

    @classmethod
    def cat(cls, parts):
        return cls(torch.cat([part.codes for part in parts]))

    def dense(self, dtype):
        return self.codes.to(dtype) / 16


class LinexCriterion(nn.MSELoss):
    """Stands for a criterion of another library."""

    def forward(self, z, y):
        return ((z - y).exp() - (z - y)).mean()


class Linex(Formula, criterion=LinexCriterion):
    convex = True

    @staticmethod
    def formula(z, y, _):
        growth = exp(z - y)
        return growth - (z - y), growth - 1, growth

    def minimiser(self, y):
        return y


def table(rows=3000, width=8):
    generator = torch.Generator().manual_seed(0)
    x = Quantised(torch.randint(-32, 32, (rows, width), generator=generator, dtype=torch.int8))
    noise = torch.randn(rows, 1, generator=generator, dtype=torch.float64)
    return x, x.dense(torch.float64)[:, :3].mean(1, keepdim=True) + noise / 2


def fit(x, y, criterion, outputs=1, **options):
    model = nn.Linear(x.shape[1], outputs, bias=False, dtype=torch.float64)
    optimizer = ReuseCatalyst(model, ArrayDataset(x, y), criterion, tol=1e-12, **options)
    assert optimizer.solve().converged
    return model


@pytest.mark.parametrize("compiled", [True, False])
def test_a_new_loss_is_recognised_and_minimised(monkeypatch, compiled):
    monkeypatch.setattr(_kernels, "worthwhile", lambda device: compiled)
    x, y = table()
    x, criterion = x.dense(torch.float64), LinexCriterion()
    assert type(as_loss(criterion, y, y)) is Linex
    model = fit(x, y, criterion)
    gradients = torch.autograd.grad(criterion(model(x), y), list(model.parameters()))
    assert max(float(gradient.abs().max()) for gradient in gradients) < 1e-5


class CauchyCriterion(nn.MSELoss):
    def forward(self, z, y):
        return (1 - 1 / (1 + (z - y) ** 2)).mean()


class Cauchy(Formula, criterion=CauchyCriterion):
    """It is not convex, and does not say that it is."""

    @staticmethod
    def formula(z, y, _):
        share = 1 / (1 + (z - y) * (z - y))
        return 1 - share, 2 * (z - y) * share * share, 2 * share * share

    def minimiser(self, y):
        return y


@pytest.mark.parametrize("criterion", [LinexCriterion, CauchyCriterion])
def test_a_new_loss_is_certified_only_if_it_says_that_it_is_convex(criterion):
    x, y = table()
    result = ReuseCatalyst(
        nn.Linear(8, 1), ArrayDataset(x, y), criterion(), weight_decay=0.1
    ).solve()
    assert result.converged and result.certified == (criterion is LinexCriterion)
    assert (result.gap_bound is None) == (criterion is CauchyCriterion)


def test_a_new_storage_fits_ridge():
    x, y = table()
    expected = Ridge(alpha=0.1 * len(x) / 2, fit_intercept=False).fit(x.dense(torch.float64), y)
    model = fit(x, y, nn.MSELoss(), weight_decay=0.1)
    np.testing.assert_allclose(model.weight.detach().ravel(), expected.coef_.ravel(), atol=1e-5)


def test_a_new_storage_fits_a_softmax():
    x, y = table()
    labels = y[:, 0].round().clamp(-1, 1).long() + 1
    peer = LogisticRegression(C=100 / len(x), fit_intercept=False, tol=1e-10)
    expected = peer.fit(x.dense(torch.float64), labels)
    model = fit(x, labels, nn.CrossEntropyLoss(), 3, weight_decay=0.01)
    np.testing.assert_allclose(model.weight.detach(), expected.coef_, atol=1e-4)


def test_a_new_storage_hashes_as_its_values_do_and_names_a_bad_row():
    x, y = table()
    assert torch.equal(input_hashes((x,)), input_hashes((x.dense(torch.float32),)))
    codes = x.codes.float()
    codes[1234, 5] = torch.nan
    with pytest.raises(ValueError, match="row 1234 has the feature nan"):
        fit(Quantised(codes), y, nn.MSELoss())
