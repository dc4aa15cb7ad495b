"""The runs whose checkpoints and pickles are kept, each built from public names alone.

Add runs freely, but change none: the files of earlier releases were made from them.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ArrayDataset, GridNoise, ReuseCatalyst, UniformNoise, losses

# Whole numbers and exact divisions, so that the rows are the same on every platform.
_CODES = (np.arange(1, 1201).reshape(300, 4) ** 3 % 1009).astype(np.float32)
X = _CODES / 256 - 2
SPARSE = sp.csr_matrix(np.where(X > 0, X, 0))
CLASSES = (_CODES[:, :3].argmax(1) + (_CODES[:, 3] > 800)) % 3
COUNTS = (_CODES[:, 0] // 400 + _CODES[:, 1] // 600 + np.arange(300) % 2).astype(np.float32)
WEIGHTS = (1 + np.arange(300) % 3).astype(np.float32)


def _loader(targets, dtype=torch.float32):
    y = torch.from_numpy(targets)
    y = y if targets is CLASSES else y[:, None].to(dtype)
    return DataLoader(TensorDataset(torch.from_numpy(X).to(dtype), y), 64)


def softmax():
    return nn.Linear(4, 3), _loader(CLASSES), nn.CrossEntropyLoss()


def logistic():
    return nn.Linear(4, 1), _loader(COUNTS > 1), nn.BCEWithLogitsLoss()


def ridge_in_float64():
    return nn.Linear(4, 1).double(), _loader(COUNTS, torch.float64), nn.MSELoss()


def poisson_stream():
    return nn.Linear(4, 1), list(_loader(COUNTS)), nn.PoissonNLLLoss()


def sparse_tweedie():
    data = ArrayDataset(SPARSE, COUNTS, weight=WEIGHTS, offset=WEIGHTS / 8)
    return nn.Linear(4, 1), data, losses.TweedieLoss(1.25)


def probe():
    backbone = nn.Linear(4, 4).requires_grad_(False)
    return nn.Sequential(backbone, nn.ReLU(), nn.Linear(4, 3)), *softmax()[1:]


def log_softmax():
    return nn.Sequential(nn.Linear(4, 3), nn.LogSoftmax(1)), _loader(CLASSES), nn.NLLLoss()


@dataclasses.dataclass
class Run:
    """It is stored after ``passes`` of ``solve()``, and then ``batches`` of an ordinary loop."""

    problem: Callable
    passes: int = 0
    batches: int = 0
    options: dict = dataclasses.field(default_factory=dict)
    refetches: int = 0  # passes that it takes to get the cached rows back

    def start(self):
        model, loader, criterion = self.problem()
        with torch.no_grad():
            for parameter in model.parameters():
                values = (torch.arange(parameter.numel()) * 3 % 7 - 3) / 8
                parameter.copy_(values.view_as(parameter))
        form = ReuseCatalyst.paper if "prox" in self.options else ReuseCatalyst
        options = {"weight_decay": 1e-3, "cache_size": 40, "seed": 0, **self.options}
        return model, loader, criterion, form(model, loader, criterion, **options)

    def until_stored(self):
        *_, optimizer = parts = self.start()
        if self.passes:
            optimizer.solve(self.passes)
        _train(*parts, 0, self.batches)
        return parts

    def finish_epoch(self, model, loader, criterion, optimizer):
        if self.batches:
            _train(model, loader, criterion, optimizer, self.batches % len(loader), len(loader))


def _train(model, loader, criterion, optimizer, start, stop):
    for x, y in itertools.islice(itertools.cycle(loader), start, stop):
        optimizer.zero_grad()
        criterion(model(x), y).backward()
        optimizer.step()


_PAPER = {"weight_decay": 0.05, "prox": 0.5, "cache_size": None}

CHECKPOINTS = {
    "unused": Run(softmax),
    "after the first pass": Run(logistic, 1),
    "mid-solve": Run(softmax, 5),
    "in the first epoch": Run(softmax, batches=2),
    "mid-epoch": Run(softmax, batches=17),
    "finished": Run(softmax, 100),
    "float64": Run(ridge_in_float64, 2, options={"decay_bias": False}),
    "l1": Run(logistic, 3, options={"l1": 0.01}),
    "momentum": Run(logistic, 4, options={"acceleration": "momentum", "inner_steps": 2}),
    "fresh samples": Run(
        logistic, 3, options={"mode": "standard", "sampling": "smoothness"}, refetches=1
    ),
    "stream": Run(poisson_stream, 3, refetches=1),
    "sparse": Run(sparse_tweedie, 3),
    "probe": Run(probe, 4),
    "autograd": Run(log_softmax, 4),
    "paper": Run(logistic, 6, options=_PAPER),
    "paper mid-epoch": Run(logistic, batches=17, options={**_PAPER, "sampling": "smoothness"}),
    "paper finished": Run(logistic, 100, options=_PAPER),
}

PICKLED_OPTIMIZERS = {
    "mid-epoch": CHECKPOINTS["mid-epoch"],
    "finished": CHECKPOINTS["finished"],
    "sparse": Run(sparse_tweedie, 3, options={"noise": UniformNoise(1e-7)}),
    "paper": Run(logistic, 5, options={**_PAPER, "noise": GridNoise(1e-7, 2)}),
}
