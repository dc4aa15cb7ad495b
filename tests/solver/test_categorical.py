"""The storage of codes answers as its one-hot matrix does."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_reuse import Batch
from torch_reuse._data.matrices.categorical import Categorical
from torch_reuse._kernels import problem_size
from torch_reuse._objective.passes import MOMENTS, Request
from torch_reuse._objective.structure import analyse

WIDTH = 10


def table(rows, places, dtype=torch.float64):
    """Two categorical columns around the numeric ones, and the same rows one-hot."""
    rng = np.random.default_rng(0)
    numbers = torch.tensor(rng.normal(50, 1, (rows, len(places))), dtype=dtype)
    codes = np.c_[rng.choice([1, 2, 3, WIDTH], rows), rng.choice([5, 6, 7, 8, 9, WIDTH], rows)]
    dense = torch.tensor(np.eye(WIDTH + 1)[codes].sum(1)[:, :WIDTH])
    dense[:, places] = numbers.double()
    places = torch.tensor(places, dtype=torch.int64)
    return Categorical(numbers, places, torch.tensor(codes, dtype=torch.int32), WIDTH), dense


def assert_like_dense(x, dense):
    random = torch.Generator().manual_seed(0)
    w, r, h = (
        torch.rand(shape, generator=random, dtype=torch.float64)
        for shape in ((3, WIDTH), (len(dense), 3), len(dense))
    )
    rows, centre = torch.arange(0, len(dense), 3), dense.mean(0)
    w_, r_, h_, rows_, centre_ = (part.to(x.device) for part in (w, r, h, rows, centre))
    centred = dense - centre
    for ours, theirs in [
        (x.dense(torch.float64), dense),
        (x.matmul(w_), dense @ w.T),
        (x.rmatmul(r_), r.T @ dense),
        (x.rmatmul(r_, squared=True), r.T @ dense**2),
        (x.squared_norms(w_[0]), dense**2 @ w[0]),
        (x.gram(h_, centre_, torch.float64), centred.T * h @ centred),
        (x.gram(h_, h_.new_zeros(1), torch.float64), dense.T * h @ dense),
        (
            x.gram(h_[rows_], centre_, torch.float64, rows_),
            centred[rows].T * h[rows] @ centred[rows],
        ),
        (
            Categorical.cat([x[:5], x[rows]]).dense(torch.float64),
            torch.cat([dense[:5], dense[rows]]),
        ),
    ]:
        assert_close(ours.cpu(), theirs, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "places", "dtype"),
    [(50, [], torch.float32), (40_000, [0, 4], torch.float64)],
)
def test_products_on_two_threads(rows, places, dtype):
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_like_dense(*table(rows, places, dtype))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("places", [[], [0, 4]])
def test_products_without_kernels(places):
    with problem_size(lambda: 0):
        assert_like_dense(*table(50, places))


@pytest.mark.parametrize("criterion", [nn.CrossEntropyLoss(), nn.PoissonNLLLoss()])
def test_the_fused_pass(criterion):
    x, dense = table(700, [0, 4])
    labels, weight = torch.arange(700) % 3, torch.arange(700) / 700 + 1
    y = labels if isinstance(criterion, nn.CrossEntropyLoss) else dense[:, 1:4]
    model = nn.Linear(WIDTH, 3, dtype=torch.float64)
    objective = analyse(model, list(model.parameters()), criterion, Batch(dense, y)).objective
    point = torch.linspace(-0.02, 0.02, objective.size, dtype=torch.float64)
    request = Request(point, MOMENTS, True, shift=x.typical_shift())

    def sums(inputs):
        totals = objective.new_sums(request)
        objective.add(totals, request, objective.encode(Batch(inputs, y, weight, weight / 3)))
        return totals

    fused = sums(x)
    with problem_size(lambda: 0):
        assert_close(fused, sums(dense))


def test_products_on_a_device(cuda):
    x, dense = table(50, [0, 4])
    assert_like_dense(x.to(cuda), dense)


def test_only_numbers_are_shifted():
    x, dense = table(200, [0, 4])
    shift = x.typical_shift()
    assert shift.nonzero().flatten().tolist() == [0, 4]
    assert_close(x.shifted(shift, torch.float64).dense(torch.float64), dense - shift)
