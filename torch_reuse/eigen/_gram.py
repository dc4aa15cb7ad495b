"""``A.T @ A``, scaled to unit trace: exact products with it, and sketches from sampled rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torch_reuse._matrix import ROUNDING, CountedMatrix, Rows, draw

_BATCHES = 64


@dataclass(frozen=True)
class Candidate:
    """A unit vector, its Rayleigh quotient and its residual relative to that quotient.

    ``floor`` is the residual that the products' own error may leave, however long a method runs.
    """

    vector: Tensor
    value: float
    residual: float
    floor: float

    @staticmethod
    def of(vector: Tensor, image: Tensor, product_error: float = 0.0) -> Candidate:
        length = vector.norm()
        vector, image = vector / length, image / length
        value = float(vector @ image)
        error = float((image - value * vector).norm())
        if value <= 0:
            return Candidate(vector, value, math.inf, 0.0)
        floor = 2 * (product_error / value + ROUNDING)
        return Candidate(vector, value, error / value + ROUNDING, floor)


class Sketch:
    """Unit rows whose mean outer product estimates the scaled Gram matrix."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self._wide = len(rows) < rows.shape[1]

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """Ascending eigenvalues and eigenvectors, on the shorter side of the rows."""
        if self._wide:
            return torch.linalg.eigh(self.rows.inner_products() / len(self.rows))
        rows = self.rows.dense()
        return torch.linalg.eigh(rows.T @ rows / len(rows))

    def _reweighted(self, gains: Tensor, vector: Tensor) -> Tensor:
        """The product with the sketch, if each of its eigenvalues were multiplied by its gain."""
        values, vectors = self._spectrum
        if self._wide:
            weights = vectors @ (self.rows.times(vector) @ vectors * gains)
            return self.rows.combine(weights / len(self.rows))
        return vectors @ (vector @ vectors * gains * values.clamp(min=0))

    @cached_property
    def batches(self) -> list[Rows]:
        """The rows in equal parts, of which the last is the smallest."""
        count = min(_BATCHES, len(self.rows))
        size, longer = divmod(len(self.rows), count)
        edges = [part * size + min(part, longer) for part in range(count + 1)]
        return [self.rows[first:last] for first, last in pairwise(edges)]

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
        values = self._spectrum[0]
        depth = torch.cat([values, values.new_zeros(1)]) - self.top_value
        kept = 1 / (1 + (depth / (3 * self.error)) ** 4)
        gains = (kept[:-1] - kept[-1]) / values.clamp(min=1e-8 * self.top_value)
        result = kept[-1] * vector + self._reweighted(gains, vector)
        return result / result.norm()

    def invert(self, vector: Tensor) -> Tensor:
        """A unit vector along ``(shift - sketch)^-1 vector``, for a shift just above the top."""
        gains = 1 / (self.top_value + self.error - self._spectrum[0])
        result = vector + self._reweighted(gains, vector)
        return result / result.norm()


class Gram:
    """The scaling makes every threshold in the solvers independent of the matrix's units."""

    def __init__(self, matrix: CountedMatrix, samples: int) -> None:
        self._matrix, self._samples = matrix, samples
        self.trace = float(matrix.row_squares.sum())

    def times(self, vector: Tensor) -> Tensor:
        return self._matrix.gram(vector) / self.trace

    def sketch(self, generator: torch.Generator) -> Sketch:
        squares = self._matrix.row_squares
        indices = draw(squares, self._samples, generator)
        return Sketch(self._matrix.rows(indices).scaled(squares[indices].rsqrt()))

    def random_vector(self, generator: torch.Generator) -> Tensor:
        width = self._matrix.width
        vector = torch.randn(width, generator=generator, dtype=torch.float64, device="cpu")
        return (vector / vector.norm()).to(self._matrix.device)
