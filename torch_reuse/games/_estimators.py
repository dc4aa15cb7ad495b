"""Sampled estimates of how the field changes between two strategies."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_reuse._matrix import CountedMatrix, Rows, draw

# The default sizes of a draw: rows and as many columns, or entries of each row.
ROWS, ENTRIES = 160, 100
_POWER_STEPS = 12


class Estimator(ABC):
    """One oblivious sample of the matrix.

    Attributes:
        lipschitz: an estimate of the field's Lipschitz constant.
    """

    lipschitz: float

    @abstractmethod
    def change(self, move_x: Tensor, move_y: Tensor, weight: float) -> Tensor:
        """Estimate ``(A.T move_y, -A move_x)`` for a sub-problem with this proximal weight."""


class RowsAndColumns(Estimator):
    """For two balls: rows and, independently, columns, drawn by their squared norms."""

    def __init__(self, matrix: CountedMatrix, count: int, generator: torch.Generator) -> None:
        self._row_indices, row_scale = _importance(matrix.row_squares, count, generator)
        self._column_indices, column_scale = _importance(matrix.column_squares, count, generator)
        rows, columns = matrix.rows(self._row_indices), matrix.columns(self._column_indices)
        self._rows = rows.scaled(row_scale)
        self._columns = columns.scaled(-column_scale)
        # The sample's own spectral norm stands in for the matrix's, and takes no full query.
        self.lipschitz = max(
            _spectral_norm(rows.scaled(row_scale.sqrt()), generator),
            _spectral_norm(columns.scaled(column_scale.sqrt()), generator),
        )

    def change(self, move_x: Tensor, move_y: Tensor, weight: float) -> Tensor:
        on_x = self._rows.combine(move_y[self._row_indices])
        return torch.cat([on_x, self._columns.combine(move_x[self._column_indices])])


class Entries(Estimator):
    """For a ball and a simplex: ``count`` entries of every row, drawn by their squares.

    The other half of the field needs rows drawn by how far y has moved. Those depend on the
    iterate, so they are read afresh in every mode.
    """

    def __init__(self, matrix: CountedMatrix, count: int, generator: torch.Generator) -> None:
        self._matrix, self._generator = matrix, generator
        self._indices, values = matrix.entries(count, generator)
        self._scaled = torch.where(values == 0, 0, matrix.row_squares[:, None] / values)
        self.lipschitz = math.sqrt(matrix.row_squares.max())

    def change(self, move_x: Tensor, move_y: Tensor, weight: float) -> Tensor:
        # Small entries give heavy tails, and the simplex step feels the worst row.
        limit = math.sqrt(self._indices.shape[1]) * self.lipschitz * float(move_x.norm())
        on_y = -(self._scaled * move_x[self._indices]).clamp(-limit, limit).mean(1)
        distance = float(move_y.abs().sum())
        if distance == 0:
            return torch.cat([torch.zeros_like(move_x), on_y])
        count = round(4 * self.lipschitz / weight)
        indices = draw(move_y.abs(), count, self._generator)
        on_x = distance / count * self._matrix.rows(indices).combine(move_y[indices].sign())
        return torch.cat([on_x, on_y])


def _importance(squares: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Indices, and the weights that make a sum over them unbiased."""
    indices = draw(squares, count, generator)
    return indices, squares.sum() / (count * squares[indices])


def _spectral_norm(rows: Rows, generator: torch.Generator) -> float:
    mixture = torch.randn(len(rows), generator=generator, dtype=torch.float64, device="cpu")
    vector = rows.combine(mixture.to(rows.values.device))
    for _ in range(_POWER_STEPS):
        image = rows.times(vector / vector.norm())
        vector = rows.combine(image / image.norm())
    return float(vector.norm())
