"""The two oracles, a product and a simulator, over a stored matrix or the user's callables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_reuse.mdp._arrays import as_indices, as_tensor

Product = Callable[[Tensor], Any]
Simulator = Callable[[int, torch.Generator], Any]

_CHUNK_ENTRIES = 1 << 18


class Transitions(Protocol):
    """One row of next-state probabilities for each state-action pair."""

    precision: float
    """The relative rounding error of a product."""

    def product(self, values: Tensor) -> Tensor:
        """Each row's expectation of ``values``, as a new tensor."""

    def simulate(self, count: int, generator: torch.Generator) -> Tensor:
        """Next states, of shape (pairs, count)."""


class MatrixTransitions:
    """A dense or CSR float64 matrix."""

    precision = torch.finfo(torch.float64).eps

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.dense = matrix.layout == torch.strided
        entries = matrix if self.dense else matrix.values()
        self.stored_per_row = entries.numel() / max(len(matrix), 1)
        smallest = float(entries.min()) if entries.numel() else 0.0
        if smallest < 0:
            raise ValueError(f"P holds the negative entry {smallest:g}; it must hold probabilities")

    def product(self, values: Tensor) -> Tensor:
        return self.matrix @ values

    def simulate(self, count: int, generator: torch.Generator) -> Tensor:
        shape = (self.matrix.shape[0], count)
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        uniform = uniform.to(self.matrix.device)
        return self._invert_dense(uniform) if self.dense else self._invert_sparse(uniform)

    def _invert_dense(self, uniform: Tensor) -> Tensor:
        # Chunks spare a second matrix the size of P.
        width = self.matrix.shape[1]
        height = max(1, _CHUNK_ENTRIES // width)
        drawn = []
        for rows, levels in zip(self.matrix.split(height), uniform.split(height), strict=True):
            mass = rows.cumsum(1).contiguous()
            drawn.append(torch.searchsorted(mass, levels * mass[:, -1:], right=True))
        return torch.cat(drawn).clamp_(max=width - 1)

    def _invert_sparse(self, uniform: Tensor) -> Tensor:
        starts = self.matrix.crow_indices().long()[:, None]
        mass = self.matrix.values().cumsum(0)
        edges = torch.cat([mass.new_zeros(1), mass])[starts]
        entries = torch.searchsorted(mass, edges[:-1] + uniform * edges.diff(dim=0), right=True)
        return self.matrix.col_indices()[torch.minimum(entries, starts[1:] - 1)].long()


class CallableTransitions:
    """The user's oracles, checked on every call. ``rows`` are the pairs that are available."""

    def __init__(
        self, product: Product, simulator: Simulator, shape: torch.Size, rows: Tensor, width: int
    ) -> None:
        self._product = product
        self._simulator = simulator
        self._shapes = (tuple(shape), (shape.numel(),))
        self._rows = rows
        self._width = width
        self.precision = torch.finfo(torch.float64).eps

    def product(self, values: Tensor) -> Tensor:
        # The copy lets the callable work in place.
        output = as_tensor(self._product(values.clone()), "the output of P")
        if output.shape not in self._shapes:
            raise ValueError(
                f"P(v) must return the shape of r, {self._shapes[0]}, got {tuple(output.shape)}"
            )
        if output.is_floating_point():
            self.precision = max(self.precision, torch.finfo(output.dtype).eps)
        output = output.to(values).reshape(-1)[self._rows]
        if not output.isfinite().all():
            raise ValueError("P(v) returned NaN or infinity for a finite v; check the callable")
        return output

    def simulate(self, count: int, generator: torch.Generator) -> Tensor:
        drawn = as_indices(self._simulator(count, generator), "the output of simulator")
        if drawn.shape not in [(*shape, count) for shape in self._shapes]:
            raise ValueError(
                f"simulator({count}, generator) must return shape {(*self._shapes[0], count)}, "
                f"got {tuple(drawn.shape)}"
            )
        drawn = drawn.to(self._rows.device).reshape(-1, count)[self._rows]
        if drawn.min() < 0 or drawn.max() >= self._width:
            raise ValueError(
                f"simulator must return states from 0 to {self._width - 1}, "
                f"got {int(drawn.min())} to {int(drawn.max())}"
            )
        return drawn
