"""Loops, datasets and checks that the optimizer's tests share."""

import numpy as np
import torch
from reference import Case
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

WITHIN = 1e-5  # ten times the default tol


def epoch(model, loader, criterion, optimizer):
    for x, y in loader:
        optimizer.zero_grad()
        criterion(model(x), y).backward()
        optimizer.step()


def train(model, loader, criterion, optimizer, one_epoch=epoch, most=60):
    """Returns the number of epochs that it took to converge."""
    for count in range(1, most + 1):
        one_epoch(model, loader, criterion, optimizer)
        if optimizer.converged:
            return count
    raise AssertionError(f"not converged: {optimizer.result}")


def set_up(case, loader=None, model=None, **options):
    """The arguments of :func:`train`."""
    model, criterion = case.model() if model is None else model, case.criterion()
    loader = shuffled(case.dataset()) if loader is None else loader
    return model, loader, criterion, case.optimizer(model, loader, criterion, **options)


def shuffled(dataset, batch_size=64, **options):
    generator = torch.Generator().manual_seed(1)
    return DataLoader(dataset, batch_size, shuffle=True, generator=generator, **options)


def flat(model):
    return torch.cat([p.detach().cpu().reshape(-1) for p in model.parameters()])


def part(case, rows):
    return Case(case.X[rows], case.y[rows], case.loss, case.l2, case.decay_bias, case.classes)


def probe(case):
    """A frozen backbone with a linear head."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        backbone = nn.Linear(case.X.shape[1], case.X.shape[1]).requires_grad_(False)
    return nn.Sequential(backbone, nn.Tanh(), case.model())


def probe_gap(case, model):
    features = model[:-1](case.tensors()[0]).detach().numpy()
    head = Case(features, case.y, case.loss, case.l2, case.decay_bias, case.classes)
    return head.gap(model[-1])


class Hidden(nn.Linear):
    """A linear layer that only autograd can differentiate."""

    def forward(self, x):
        return nn.functional.linear(x, 1 * self.weight, self.bias)

    @staticmethod
    def like(case):
        model = Hidden(case.X.shape[1], case.classes, dtype=case.tensors()[0].dtype)
        model.load_state_dict(case.model().state_dict())
        return model


class Rows(Dataset):
    """Counts how often each row is read."""

    def __init__(self, case):
        self.x, self.y = case.tensors()
        self.reads = np.zeros(len(self.x), dtype=int)

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        self.reads[index] += 1
        return self.x[index], self.y[index]


class Stream(IterableDataset):
    """Has no length. Counts the iterations that reach its end."""

    def __init__(self, case, shuffle=False, sharded=True):
        self.x, self.y = case.tensors()
        self.random = np.random.default_rng(0) if shuffle else None
        self.sharded, self.sweeps = sharded, 0

    def __iter__(self):
        order = np.arange(len(self.x))
        if self.random is not None:
            self.random.shuffle(order)
        worker = get_worker_info()
        if worker is not None and self.sharded:
            order = order[worker.id :: worker.num_workers]
        for index in order:
            yield self.x[index], self.y[index]
        self.sweeps += 1
