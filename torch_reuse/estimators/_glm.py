"""Checked rows under a loss: what an estimator fits, scores and draws inferences from."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_reuse._data.arrays import ArrayDataset
from torch_reuse._data.devices import plain_arithmetic, wide_dtype
from torch_reuse._data.matrices import Matrix, as_matrix
from torch_reuse._fit.validation import check_features
from torch_reuse._kernels import problem_size
from torch_reuse._model.criteria import as_loss
from torch_reuse._solver.memory import refuse_too_large
from torch_reuse.estimators._family import Family
from torch_reuse.estimators._inputs import Features
from torch_reuse.estimators._schema import Schema

# Rows are widened to float64 about this many values at a time.
_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True)
class Glm:
    """``y`` holds class indices for more than two classes, and otherwise one column an output."""

    X: Features
    schema: Schema
    y: np.ndarray
    weight: np.ndarray | None
    offset: np.ndarray | None
    family: Family
    outputs: int
    fit_intercept: bool

    @property
    def softmax(self) -> bool:
        return isinstance(self.family.criterion, nn.CrossEntropyLoss)

    @property
    def separates(self) -> bool:
        """Whether each column of ``y`` is a convex problem of its own."""
        if self.y.ndim < 2:
            return False
        z = torch.zeros(1, self.outputs, device="cpu")
        return as_loss(self.family.criterion, z, z).separates

    @property
    def weighs_outputs(self) -> bool:
        return self.weight is not None and self.weight.ndim > 1

    @property
    def is_least_squares(self) -> bool:
        return isinstance(self.family.criterion, nn.MSELoss)

    @property
    def scale(self) -> float:
        """The criterion over the documented loss, which is summed over the outputs."""
        return self.family.factor / (1 if self.softmax else self.outputs)

    def dataset(self) -> ArrayDataset:
        data = ArrayDataset(self.X, self.y, self.weight, self.offset)
        data._column_names = self.schema.names and (
            self.schema.feature_names + self.schema.reference_names
        )
        return data

    def counted_rows(self) -> np.ndarray | None:
        """The rows of positive weight, or None if that is all of them."""
        weight = self.row_weights()
        return None if weight is None or weight.all() else np.flatnonzero(weight)

    def row_weights(self) -> np.ndarray | None:
        """One a row: the mean share of the outputs' weight, if each has its own."""
        weight = self.weight
        if weight is None or weight.ndim == 1:
            return weight
        return weight @ (1 / np.maximum(weight.sum(0), np.finfo(float).tiny ** 0.5))

    def zero_model(self, device: str | torch.device | None) -> nn.Linear:
        try:
            found = torch.empty(0, device=_head(self.X).device if device is None else device).device
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            raise ValueError(f"device={device!r} cannot be used here; try 'cpu'") from error
        refuse_too_large(self.X.shape[1] * self.outputs, found)
        # Made on the meta device, so that torch's global random state is left alone.
        model = nn.Linear(self.X.shape[1], self.outputs, self.fit_intercept, device="meta")
        with plain_arithmetic(found):
            for name, like in list(model.named_parameters()):
                zeros = torch.zeros(like.shape, dtype=wide_dtype(found), device=found)
                setattr(model, name, nn.Parameter(zeros))
        return model

    def losses(self, z: Tensor, y: np.ndarray) -> Tensor:
        """The loss of each row."""
        return self.losses_by_output(z, y).sum(1)

    def losses_by_output(self, z: Tensor, y: np.ndarray) -> Tensor:
        """With one column in all under a softmax."""
        criterion = copy.copy(self.family.criterion)
        criterion.reduction = "none"  # type: ignore[assignment]
        targets = torch.from_numpy(y.astype(np.int64 if self.softmax else np.float64))
        return criterion(z, targets).reshape(len(z), -1) / self.family.factor

    def derivatives(self, z: np.ndarray, y: np.ndarray, expected: bool) -> tuple[Tensor, Tensor]:
        """Each element's slope and curvature; the latter averaged over y if ``expected``."""
        with plain_arithmetic(torch.device("cpu")), torch.enable_grad():
            predictor = torch.from_numpy(z).requires_grad_()
            total = self.losses(predictor, y).sum()
            (slope,) = torch.autograd.grad(total, predictor, create_graph=True)
            if self.softmax:
                p = predictor.detach().softmax(1)
                curvature = p * (1 - p)
            elif expected:  # the curvature is linear in y
                curvature = self.derivatives(z, self.family.link.mean(z), expected=False)[1]
            else:
                (curvature,) = torch.autograd.grad(slope.sum(), predictor)
        return slope.detach(), curvature


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _head(X: Features) -> Matrix:
    """Rows that are like the rest, without reading all that are on disk."""
    return X if isinstance(X, Matrix) else as_matrix(X[:1])


def sized_for(X: Features) -> AbstractContextManager[None]:
    """Spares work on small data the wait for compiled kernels."""
    values = len(X) * _head(X).row_cost
    return problem_size(lambda: values)


def blocks(
    X: Features, schema: Schema, weights: np.ndarray, rows: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, Matrix, np.ndarray]]:
    """The given rows, or all, a few at a time: their indices, ``x`` and ``x @ weights.T``."""
    head = _head(X)
    wide = wide_dtype(head.device)
    tensor = torch.tensor(weights, dtype=wide, device=head.device)
    count = len(X) if rows is None else len(rows)
    size = max(16, int(_BLOCK_VALUES / (head.stored_per_row + len(weights))))
    for start in range(0, count, size):
        end = min(count, start + size)
        indices = np.arange(start, end) if rows is None else rows[start:end]
        x = as_matrix(X[slice(start, end) if rows is None else torch.from_numpy(indices)])
        x = x.shifted(None, wide)
        products = as_array(x.matmul(tensor))
        if not np.isfinite(products).all():
            check_features(x, indices.item, schema.names and schema.feature_names)
        yield indices, x, products
