"""One correlated problem, and short ways to fit differently written models to it."""

from functools import cache

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ReuseCatalyst

D, K, ROWS = 8, 4, 600
_GENERATOR = torch.Generator().manual_seed(0)


def normal(*shape):
    return torch.randn(shape, generator=_GENERATOR)


X = normal(ROWS, D) @ (torch.eye(D) + 0.4 * normal(D, D)) * torch.logspace(-0.5, 0.5, D) + 0.5
_SCORES = (X - X.mean(0)) / X.std(0) @ normal(D, K) * 0.45 + normal(ROWS, K)
Y, SOFT = _SCORES.argmax(1), _SCORES.softmax(1)
BINARY = (Y == 0).float()[:, None]
OPTIONS = {"weight_decay": 1e-3, "seed": 0, "cache_size": ROWS // 2}


class Forward(nn.Module):
    """``function(self, *inputs)``, with the given modules and parameters."""

    def __init__(self, function, **members):
        super().__init__()
        self.function = function
        for name, member in members.items():
            setattr(self, name, member)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def solve(model, loader, criterion, **options):
    return ReuseCatalyst(model, loader, criterion, **OPTIONS | options).solve(150)


def fit(model, x, y, criterion, **options):
    return solve(model, DataLoader(TensorDataset(x, y), 300), criterion, **options)


@cache
def plain(criterion, y):
    return fit(nn.Linear(D, 1 if y is BINARY else K), X, y, criterion)


def loop(model, loader, criterion, loss_of=None, **options):
    """The result of the ordinary loop, and its epochs. ``loss_of`` maps a batch to its loss."""

    def usual(batch):
        x, y = batch
        return criterion(model(*x) if isinstance(x, tuple) else model(x), y)

    optimizer = ReuseCatalyst(model, loader, criterion, **OPTIONS | options)
    for epochs in range(1, 60):
        for batch in loader:
            optimizer.zero_grad()
            (loss_of or usual)(batch).backward()
            optimizer.step()
        if optimizer.converged:
            return optimizer.result, epochs
    raise AssertionError(f"not converged: {optimizer.result}")


def counting_rows(module):
    """A list that gets the length of each output of the module."""
    rows = []
    module.register_forward_hook(lambda _, inputs, output: rows.append(len(output)))
    return rows
