"""Sparse features give the dense fit, and are never made dense."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from glm_tables import (
    assert_same,
    coefficients,
    fit,
    linear,
    outcome,
    solve,
    survey,
    weights_and_offsets,
)
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_reuse import ArrayDataset, losses

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CSR|invariant)")

FORMS = {
    "csr": sp.csr_matrix,
    "csc": sp.csc_array,
    "coo": sp.coo_array,
    "torch csr": lambda X: torch.from_numpy(X).to_sparse_csr(),
    "torch coo": lambda X: torch.from_numpy(X).to_sparse(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("criterion", "kind", "outputs"),
    [
        (losses.TweedieLoss(), "count", 1),
        (nn.CrossEntropyLoss(), "class", 4),
        (nn.SmoothL1Loss(), "reals", 3),
    ],
)
def test_sparse_rows_give_the_dense_fit(form, criterion, kind, outputs):
    X, y = survey(drop_first=False)[0][:1000].copy(), outcome(kind)[:1000]
    X[::7], X[:, 4] = 0, 0
    weight, offset = weights_and_offsets(len(X))
    weight[::5] = 0
    arguments = y, criterion, weight, offset, outputs
    options = {"weight_decay": 0.01, "decay_bias": True, "l1": 0.002, "cache_size": 300}
    assert_same(fit(FORMS[form](X), *arguments, **options), fit(X, *arguments, **options))


def test_torch_csr_in_a_shuffled_subset_of_a_tensor_dataset():
    X, y = survey()[0], outcome("binary")
    rows = np.random.default_rng(0).permutation(len(X))[:2000]
    data = Subset(TensorDataset(FORMS["torch csr"](X), torch.from_numpy(y)), rows.tolist())
    model = linear(X.shape[1])
    solve(model, DataLoader(data, 64, shuffle=True), nn.BCEWithLogitsLoss())
    assert_same(coefficients(model), fit(X[rows], y[rows], nn.BCEWithLogitsLoss()))


@pytest.mark.parametrize("l1", [0, 1e-4])
def test_a_matrix_far_too_large_to_be_dense(l1):
    rng, rows, width = np.random.default_rng(0), 20_000, 100_000
    columns = (width * rng.random(rows * 10) ** 3).astype(np.int32)
    X = sp.csr_array(
        (np.ones(len(columns), np.float32), columns, np.arange(rows + 1) * 10), (rows, width)
    )
    y = (X @ rng.standard_normal(width) + rng.logistic(size=rows) > 0).astype(np.float32)
    model = linear(width)
    solve(model, ArrayDataset(X, y), nn.BCEWithLogitsLoss(), weight_decay=1e-4, l1=l1, tol=1e-10)
    w, b = np.split(coefficients(model)[0], [width])
    slope = X.T @ (1 / (1 + np.exp(-X @ w - b)) - y) / rows + 1e-4 * w
    excess = np.where(w == 0, np.maximum(abs(slope) - l1, 0), slope + l1 * np.sign(w))
    assert abs(excess).max() < 1e-6
