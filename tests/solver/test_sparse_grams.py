"""Gram matrices of sparse and categorical rows, against those of the same rows expanded."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_reuse import _kernels
from torch_reuse._data.matrices import CSR
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse._data.matrices.gram import Border, add_products


def table(levels, rows=500):
    """A number far from zero, then two categories. The second has no feature in some rows."""
    random, width = np.random.default_rng(0), 8 + levels
    codes = np.c_[random.integers(1, 8, rows), random.integers(8, width + 1, rows)].astype(np.int32)
    numbers = torch.from_numpy(1e8 + random.normal(size=(rows, 1)))
    return Categorical(numbers, torch.tensor([0]), torch.from_numpy(codes), width)


def as_csr(x):
    values = x.dense(torch.float64).numpy()
    return CSR.of(sp.csr_array(values * np.linspace(1, 2, x.width)))


@pytest.fixture(params=[lambda x: x, as_csr], ids=["codes", "csr"])
def stored(request):
    return request.param


@pytest.mark.parametrize("values", [0, 1e9], ids=["torch", "kernels"])
def test_gram_is_centred_without_expanding(stored, values):
    x, weights = stored(table(30)), torch.linspace(0, 1, 500, dtype=torch.float64)
    dense = x.dense(torch.float64)
    centred = dense - dense.mean(0)
    with _kernels.problem_size(lambda: values):
        found = x.gram(weights, dense.mean(0), torch.float64)
    torch.testing.assert_close(found, centred.T * weights @ centred)


@pytest.mark.parametrize("levels", [30, 400])
def test_products_add_up_and_show_the_largest_category(stored, levels):
    x, weights = stored(table(levels)), torch.linspace(1, 2, 500, dtype=torch.float64)
    rest, total = x.split(x.layout().dense)[1], ()
    for rows in slice(200), slice(200, None):
        total = add_products(total, rest[rows], weights[rows])
    border, dense = Border(x.layout().dense, weights[: x.width], total), x.dense(torch.float64)
    dense[:, 0] = 0
    assert len(total) == (1 if levels == 30 else 3)
    torch.testing.assert_close(border.matrix.dense(torch.float64), dense.T * weights @ dense)
    torch.testing.assert_close(border.diagonal, weights @ dense**2)
    assert border.longest_diagonal_block() == slice(8, 8 + levels)
