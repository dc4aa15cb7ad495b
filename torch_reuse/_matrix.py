"""Checked and counted access to a matrix that is stored, or reached through callables."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_reuse.framework import Queries

Array = Tensor | ArrayLike
# The relative allowance that certificates make for float64 rounding.
ROUNDING = 16 * torch.finfo(torch.float64).eps
_BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class MatrixOracle:
    """A matrix given by callables, which receive tensors and return tensors or NumPy arrays.

    Args:
        shape: ``(m, n)``.
        matvec: ``x -> A @ x``, in float64.
        rmatvec: ``y -> A.T @ y``, in float64.
        rows: ``indices -> A[indices]``. Every sampling method needs it.
        columns: ``indices -> A[:, indices]``. Sampling in a game on two balls needs it.
        row_norms, column_norms: Euclidean norms. If missing, one sweep of ``rows`` finds them.
        device: where the callables' arguments and the results live.
    """

    shape: tuple[int, int]
    matvec: Callable[[Tensor], Array]
    rmatvec: Callable[[Tensor], Array]
    _: KW_ONLY
    rows: Callable[[Tensor], Array] | None = None
    columns: Callable[[Tensor], Array] | None = None
    row_norms: Array | None = None
    column_norms: Array | None = None
    device: torch.device | str = "cpu"

    def __post_init__(self) -> None:
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (rows, columns), got {self.shape}")
        for size in self.shape:
            check_count("each size in shape", size)
        for name in ("matvec", "rmatvec", "rows", "columns"):
            reader = getattr(self, name)
            if not callable(reader) and (reader is not None or name.endswith("matvec")):
                raise TypeError(f"{name} must be a callable, got {type(reader).__name__}")


@dataclass(frozen=True)
class Counted:
    """The part of a result that says whether the run finished and what it cost."""

    converged: bool
    queries: Queries

    @property
    def full_queries(self) -> int:
        """Full queries: each is one product with the matrix and one with its transpose."""
        return self.queries.full

    @property
    def sample_queries(self) -> int:
        """Rows, columns and entries drawn, repeats included."""
        return self.queries.samples


def warn_unconverged(measure: str, reached: float, name: str, wanted: float, cost: Queries) -> None:
    """Warn the caller of a public solver."""
    warnings.warn(
        f"not converged after {cost.full} full queries: the {measure} is {reached:.2e} and "
        f"{name} is {wanted:.2e}. Raise max_queries or {name}, or use less noise.",
        RuntimeWarning,
        stacklevel=3,
    )


def check_count(name: str, value: int) -> None:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number, at least 1, got {value!r}")


def check_number(name: str, value: float, *, below: float = math.inf, zero: bool = False) -> None:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a float, got {type(value).__name__}")
    if not (0 < value < below or (zero and value == 0)):
        raise ValueError(f"{name} must lie in {'[' if zero else '('}0, {below}), got {value}")


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}")


def _real_tensor(name: str, value: Any) -> Tensor:
    if hasattr(value, "toarray") or (isinstance(value, Tensor) and value.layout != torch.strided):
        raise TypeError(
            f"{name} is sparse; make it dense. solve_game and top_eigenvector also take a "
            "MatrixOracle, which can wrap a sparse matrix."
        )
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be an array of real numbers, got dtype {array.dtype}")
        # torch can share neither read-only nor reversed arrays.
        shareable = array.flags.writeable and min(array.strides, default=0) >= 0
        value = torch.from_numpy(array if shareable else array.copy())
    if value.is_complex():
        raise TypeError(f"{name} must be an array of real numbers, got dtype {value.dtype}")
    if value.device.type == "mps":
        raise ValueError(f"{name} is on mps, which has no float64; move it to the CPU")
    return value.detach()


def _finite_double(name: str, tensor: Tensor) -> Tensor:
    tensor = tensor.double()
    # The extremes show any NaN or infinity without a mask as large as the input.
    if not (math.isfinite(tensor.min()) and math.isfinite(tensor.max())):
        raise ValueError(f"{name} contains NaN or infinity; remove or replace those entries")
    return tensor


def as_matrix(name: str, value: Array) -> Tensor:
    """A finite, non-empty float64 matrix."""
    tensor = _real_tensor(name, value)
    if tensor.ndim != 2 or tensor.numel() == 0:
        raise ValueError(f"{name} must be a non-empty 2-D array, got shape {tuple(tensor.shape)}")
    return _finite_double(name, tensor)


def as_shaped(name: str, value: Array, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """A finite float64 tensor of a known shape, on the matrix's device."""
    tensor = _real_tensor(name, value)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    return _finite_double(name, tensor).to(device)


def check_magnitude(name: str, largest: float) -> None:
    """Refuse data whose squares float64 cannot hold."""
    if largest and not 1e-100 < largest < 1e100:
        raise ValueError(f"{name} has magnitude {largest:.0e}; rescale it to within 1e-100..1e100")


def draw(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices along the last axis, drawn with replacement in proportion to the weights."""
    cumulative = weights.cumsum(-1)
    shape = (*weights.shape[:-1], count)
    unit = torch.rand(shape, generator=generator, dtype=weights.dtype, device="cpu")
    # Targets in (0, total] never land on a weight of zero.
    return torch.searchsorted(cumulative, (1 - unit).to(weights.device) * cumulative[..., -1:])


class Matrix:
    """Serves products and samples and reports them to ``queries``.

    Sample keys are ``i`` for a row, ``m + j`` for a column and ``m + n + i * n + j`` for an entry.
    """

    def __init__(self, source: Array | MatrixOracle, queries: Queries | None = None) -> None:
        if not isinstance(source, MatrixOracle):
            if callable(source):
                raise TypeError("A is a callable; pass MatrixOracle(shape, matvec, rmatvec, ...)")
            stored = as_matrix("A", source)
            check_magnitude("A", max(float(stored.max()), -float(stored.min())))
            source = MatrixOracle(
                (stored.shape[0], stored.shape[1]),
                stored.mv,
                stored.T.mv,
                rows=lambda indices: stored[indices],
                columns=lambda indices: stored[:, indices],
                device=stored.device,
            )
        self._oracle = source
        self.height, self.width = map(int, source.shape)
        self.device = torch.device(source.device)
        self.queries = Queries() if queries is None else queries

    def require(self, *readers: str, otherwise: str = "") -> None:
        """Fail early if the oracle lacks a reader that the method will call."""
        for name in readers:
            if getattr(self._oracle, name) is None:
                raise ValueError(
                    f"this method samples {name}: give MatrixOracle {name}={otherwise}"
                )

    def _product(self, name: str, vector: Tensor, size: int) -> Tensor:
        # Both copies guard against callables that write to their argument or reuse a buffer.
        label = f"the result of {name}"
        result = _real_tensor(label, getattr(self._oracle, name)(vector.clone()))
        if result.dtype != torch.float64:
            raise TypeError(f"{name} must work in float64 for the certificate, got {result.dtype}")
        return as_shaped(label, result, (size,), self.device).clone()

    def pair(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """``A @ x`` and ``A.T @ y``: one full query."""
        self.queries.count_full()
        return self._product("matvec", x, self.height), self._product("rmatvec", y, self.width)

    def gram(self, x: Tensor) -> Tensor:
        """``A.T @ A @ x``: one full query."""
        self.queries.count_full()
        return self._product("rmatvec", self._product("matvec", x, self.height), self.width)

    def _read(self, name: str, indices: Tensor, shape: tuple[int, int]) -> Tensor:
        result = getattr(self._oracle, name)(indices.clone())
        return as_shaped(f"the result of {name}", result, shape, self.device)

    def rows(self, indices: Tensor) -> Tensor:
        self.queries.count_samples(indices)
        return self._read("rows", indices, (len(indices), self.width))

    def columns(self, indices: Tensor) -> Tensor:
        self.queries.count_samples(self.height + indices)
        return self._read("columns", indices, (self.height, len(indices)))

    def _sweep(self) -> Iterator[Tensor]:
        """Blocks of rows. Uncounted: the paper takes the sampling distributions as given."""
        everything = torch.arange(self.height, device=self.device)
        for indices in everything.split(max(1, _BLOCK_ENTRIES // self.width)):
            yield self._read("rows", indices, (len(indices), self.width))

    def entries(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Column indices and values of ``count`` entries a row, drawn by their squares."""
        indices, values = [], []
        for block in self._sweep():
            indices.append(draw(block.square(), count, generator))
            values.append(block.gather(1, indices[-1]))
        columns = torch.cat(indices)
        starts = self.width * torch.arange(self.height, device=self.device)
        self.queries.count_samples(self.height + self.width + starts[:, None] + columns)
        return columns, torch.cat(values)

    @cached_property
    def _swept_squares(self) -> tuple[Tensor, Tensor]:
        by_row, by_column = [], torch.zeros(self.width, dtype=torch.float64, device=self.device)
        largest = 0.0
        for block in self._sweep():
            largest = max(largest, float(block.abs().max()))
            squares = block.square()
            by_row.append(squares.sum(1))
            by_column += squares.sum(0)
        check_magnitude("A", largest)
        return torch.cat(by_row), by_column

    def _squares(self, name: str, axis: int) -> Tensor:
        given = getattr(self._oracle, name)
        if given is None:
            return self._swept_squares[axis]
        norms = as_shaped(name, given, ((self.height, self.width)[axis],), self.device)
        if norms.min() < 0 or norms.max() == 0:
            raise ValueError(f"{name} must be non-negative and not all zero; or leave it out")
        return norms.square()

    @cached_property
    def row_squares(self) -> Tensor:
        """The squared norm of each row."""
        return self._squares("row_norms", 0)

    @cached_property
    def column_squares(self) -> Tensor:
        """The squared norm of each column."""
        return self._squares("column_norms", 1)
