"""Counted access to a matrix that is stored, or reached through callables."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torch_reuse._matrix.inputs import Array, as_rows, as_shaped, check_magnitude, real_tensor
from torch_reuse._matrix.oracle import MatrixOracle
from torch_reuse._matrix.rows import BLOCK_ENTRIES, Rows
from torch_reuse.framework import Queries


class CountedMatrix:
    """Serves products and samples and reports them to ``queries``.

    Sample keys are ``i`` for a row, ``m + j`` for a column and ``m + n + i * n + j`` for an entry.

    Attributes:
        stored: the matrix, unless it is behind an oracle.
        stored_per_row: how many values a row holds, on average.
    """

    def __init__(self, source: Array | MatrixOracle, queries: Queries | None = None) -> None:
        self.queries = Queries() if queries is None else queries
        self.stored: Rows | None = None
        self._oracle: MatrixOracle | None = None
        if isinstance(source, MatrixOracle):
            self._oracle = source
            self.height, self.width = map(int, source.shape)
            self.device = torch.device(source.device)
            self.stored_per_row = float(self.width)
        elif callable(source):
            raise TypeError("A is a callable; pass MatrixOracle(shape, matvec, rmatvec, ...)")
        else:
            self.stored = as_rows("A", source)
            check_magnitude("A", _largest(self.stored))
            self.height, self.width = self.stored.shape
            self.device = self.stored.values.device
            self.stored_per_row = self.stored.values.numel() / self.height

    def require(self, *readers: str, otherwise: str = "") -> None:
        """Fail early if the oracle lacks a reader that the method will call."""
        for name in readers:
            if self._oracle is not None and getattr(self._oracle, name) is None:
                raise ValueError(
                    f"this method samples {name}: give MatrixOracle {name}={otherwise}"
                )

    def pair(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """``A @ x`` and ``A.T @ y``: one full query."""
        self.queries.count_full()
        return self._times(x), self._combine(y)

    def gram(self, x: Tensor) -> Tensor:
        """``A.T @ A @ x``: one full query."""
        self.queries.count_full()
        return self._combine(self._times(x))

    def rows(self, indices: Tensor) -> Rows:
        self.queries.count_samples(indices)
        return self._rows(indices)

    def columns(self, indices: Tensor) -> Rows:
        """Rows of the transpose."""
        self.queries.count_samples(self.height + indices)
        if self.stored is not None:
            return self.stored.transposed[indices]
        return self._ask_block("columns", indices, (self.height, len(indices))).transposed

    def entries(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Column indices and values of ``count`` entries a row, drawn by their squares."""
        drawn = [block.entries(count, generator) for block in self._sweep()]
        columns, values = map(torch.cat, zip(*drawn, strict=True))
        starts = self.width * torch.arange(self.height, device=self.device)
        self.queries.count_samples(self.height + self.width + starts[:, None] + columns)
        return columns, values

    @cached_property
    def row_squares(self) -> Tensor:
        """The squared norm of each row."""
        return self._squares("row_norms", 0)

    @cached_property
    def column_squares(self) -> Tensor:
        """The squared norm of each column."""
        return self._squares("column_norms", 1)

    def _times(self, x: Tensor) -> Tensor:
        if self.stored is not None:
            return self.stored.times(x)
        return self._ask_product("matvec", x, self.height)

    def _combine(self, y: Tensor) -> Tensor:
        if self.stored is not None:
            return self.stored.combine(y)
        return self._ask_product("rmatvec", y, self.width)

    def _rows(self, indices: Tensor) -> Rows:
        if self.stored is not None:
            return self.stored[indices]
        return self._ask_block("rows", indices, (len(indices), self.width))

    def _ask_product(self, name: str, vector: Tensor, size: int) -> Tensor:
        # Both copies guard against callables that write to their argument or reuse a buffer.
        label = f"the result of {name}"
        result = real_tensor(label, getattr(self._oracle, name)(vector.clone()))
        if result.dtype != torch.float64:
            raise TypeError(f"{name} must work in float64 for the certificate, got {result.dtype}")
        return as_shaped(label, result, (size,), self.device).clone()

    def _ask_block(self, name: str, indices: Tensor, shape: tuple[int, int]) -> Rows:
        label = f"the result of {name}"
        block = as_rows(label, getattr(self._oracle, name)(indices.clone()), self.device)
        if block.shape != shape:
            raise ValueError(f"{label} must have shape {shape}, got {block.shape}")
        return block

    def _sweep(self) -> Iterator[Rows]:
        """Blocks of rows. Uncounted: the paper takes the sampling distributions as given."""
        everything = torch.arange(self.height, device=self.device)
        size = max(1, int(BLOCK_ENTRIES / max(self.stored_per_row, 1)))
        return map(self._rows, everything.split(size))

    @cached_property
    def _swept_squares(self) -> tuple[Tensor, Tensor]:
        by_row, by_column = [], torch.zeros(self.width, dtype=torch.float64, device=self.device)
        largest = 0.0
        for block in self._sweep():
            largest = max(largest, _largest(block))
            of_rows, of_columns = block.squares()
            by_row.append(of_rows)
            by_column += of_columns
        check_magnitude("A", largest)
        return torch.cat(by_row), by_column

    def _squares(self, name: str, axis: int) -> Tensor:
        given = getattr(self._oracle, name, None)
        if given is None:
            return self._swept_squares[axis]
        norms = as_shaped(name, given, ((self.height, self.width)[axis],), self.device)
        if norms.min() < 0 or norms.max() == 0:
            raise ValueError(f"{name} must be non-negative and not all zero; or leave it out")
        return norms.square()


def _largest(block: Rows) -> float:
    values = block.values
    return max(float(values.max()), -float(values.min())) if values.numel() else 0.0
