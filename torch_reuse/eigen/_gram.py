"""``A.T @ A``, scaled to unit trace: exact products with it, and sketches from sampled rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._matrix import ROUNDING, Matrix, draw


@dataclass(frozen=True)
class Candidate:
    """A unit vector, its Rayleigh quotient and its residual relative to that quotient."""

    vector: Tensor
    value: float
    residual: float

    @staticmethod
    def of(vector: Tensor, image: Tensor) -> Candidate:
        length = vector.norm()
        vector, image = vector / length, image / length
        value = float(vector @ image)
        error = float((image - value * vector).norm())
        return Candidate(vector, value, error / value + ROUNDING if value > 0 else math.inf)


class Sketch:
    """Unit rows whose mean outer product estimates the scaled Gram matrix."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """Ascending eigenvalues, and eigenvectors as columns scaled by their square roots."""
        count, width = self.rows.shape
        if count < width:
            values, vectors = torch.linalg.eigh(self.rows @ self.rows.T / count)
            return values, self.rows.T @ vectors / math.sqrt(count)
        values, vectors = torch.linalg.eigh(self.rows.T @ self.rows / count)
        return values, vectors * values.clamp(min=0).sqrt()

    @property
    def top_value(self) -> float:
        return float(self._spectrum[0][-1])

    @property
    def error(self) -> float:
        """The usual size of the sketch's error near the top of the spectrum."""
        return math.sqrt(self.top_value / len(self.rows))

    def near_top(self, vector: Tensor) -> Tensor:
        """A unit vector in which directions far below the top of the sketch are damped.

        Those within sampling error of the top are kept alike, since any of them may be the answer.
        """
        values, factor = self._spectrum
        depth = torch.cat([values, values.new_zeros(1)]) - self.top_value
        kept = 1 / (1 + (depth / (3 * self.error)) ** 4)
        gains = (kept[:-1] - kept[-1]) / values.clamp(min=1e-8 * self.top_value)
        result = kept[-1] * vector + factor @ (vector @ factor * gains)
        return result / result.norm()

    def invert(self, vector: Tensor) -> Tensor:
        """A unit vector along ``(shift - sketch)^-1 vector``, for a shift just above the top."""
        values, factor = self._spectrum
        result = vector + factor @ (vector @ factor / (self.top_value + self.error - values))
        return result / result.norm()


class Gram:
    """The scaling makes every threshold in the solvers independent of the matrix's units."""

    def __init__(self, matrix: Matrix, samples: int) -> None:
        self._matrix, self._samples = matrix, samples
        self.trace = float(matrix.row_squares.sum())

    def times(self, vector: Tensor) -> Tensor:
        return self._matrix.gram(vector) / self.trace

    def sketch(self, generator: torch.Generator) -> Sketch:
        squares = self._matrix.row_squares
        indices = draw(squares, self._samples, generator)
        return Sketch(self._matrix.rows(indices) / squares[indices].sqrt()[:, None])

    def random_vector(self, generator: torch.Generator) -> Tensor:
        width = self._matrix.width
        vector = torch.randn(width, generator=generator, dtype=torch.float64, device="cpu")
        return (vector / vector.norm()).to(self._matrix.device)
