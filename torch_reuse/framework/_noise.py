"""Noise hooks, and the parameters under which the reuse theorem holds."""

from __future__ import annotations

import math
import numbers
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

NoiseHook = Callable[[Tensor], Tensor]


class _SeededNoise(ABC):
    """A hook that draws from the solver's generator, so that seeded runs repeat."""

    @abstractmethod
    def __call__(self, solution: Tensor, generator: torch.Generator | None = None) -> Tensor: ...


@dataclass(frozen=True)
class UniformNoise(_SeededNoise):
    """Adds independent noise to every coordinate.

    Args:
        width: the noise is uniform on ``[-width, width]``.

    Examples:
        >>> UniformNoise(0.1)(torch.zeros(5)).abs().max() <= 0.1
        tensor(True)
    """

    width: float

    def __post_init__(self) -> None:
        if not 0 <= self.width < math.inf:
            raise ValueError(f"width must be finite and at least 0, got {self.width}")

    def __call__(self, solution: Tensor, generator: torch.Generator | None = None) -> Tensor:
        unit = torch.rand(solution.shape, generator=generator, dtype=solution.dtype, device="cpu")
        return solution + (self.width * (2 * unit - 1)).to(solution.device)


@dataclass(frozen=True)
class GridNoise(_SeededNoise):
    """Rounds each coordinate down to a grid, and then moves it by a random number of cells.

    Args:
        spacing: the width of a cell.
        radius: the most cells to move either way.

    Examples:
        >>> GridNoise(0.5, radius=0)(torch.tensor([0.7, 1.2]))
        tensor([0.5000, 1.0000])
    """

    spacing: float
    radius: int

    def __post_init__(self) -> None:
        if not 0 < self.spacing < math.inf:
            raise ValueError(f"spacing must be finite and positive, got {self.spacing}")
        if not isinstance(self.radius, numbers.Integral) or self.radius < 0:
            raise ValueError(f"radius must be a whole number of cells, got {self.radius!r}")

    def __call__(self, solution: Tensor, generator: torch.Generator | None = None) -> Tensor:
        cells = torch.randint(
            -self.radius, self.radius + 1, solution.shape, generator=generator, device="cpu"
        )
        return self.spacing * (torch.floor(solution / self.spacing) + cells.to(solution))


def apply_noise(hook: NoiseHook, solution: Tensor, generator: torch.Generator) -> Tensor:
    """Call a hook and check what it returns."""
    # The copy lets a user's hook work in place.
    noisy = hook(solution, generator) if isinstance(hook, _SeededNoise) else hook(solution.clone())
    if not isinstance(noisy, Tensor) or noisy.shape != solution.shape:
        raise ValueError(
            f"the noise hook must return the perturbed solution, a tensor of shape "
            f"{tuple(solution.shape)}; it returned {getattr(noisy, 'shape', noisy)}"
        )
    if not torch.isfinite(noisy).all() and torch.isfinite(solution).all():
        raise ValueError("the noise hook returned NaN or infinity; make its noise bounded")
    return noisy.detach().to(solution)


@dataclass(frozen=True)
class NoiseParameters:
    """What ``noise_parameters`` derives.

    Attributes:
        accuracy: the largest error the sub-solver may leave in any coordinate.
        hook: the noise to apply.
        total_variation: the most by which two such solutions can be told apart after the noise.
        representable: whether the dtype resolves ``accuracy``.

    Examples:
        >>> noise_parameters(1.0, 0.25, dimension=2).hook
        UniformNoise(width=0.5)
    """

    accuracy: float
    hook: UniformNoise | GridNoise
    total_variation: float
    representable: bool


def noise_parameters(
    error: float,
    total_variation: float,
    dimension: int,
    *,
    grid: bool = False,
    dtype: torch.dtype = torch.float64,
    magnitude: float = 1.0,
) -> NoiseParameters:
    """The sub-solver accuracy and the noise that hide a reused sample.

    Warns when that accuracy is finer than ``dtype`` can resolve.

    Args:
        error: the error per coordinate that the outer solver tolerates, noise included.
        total_variation: the distance allowed between the noisy solution and the noisy exact one.
        dimension: the number of coordinates.
        grid: use ``GridNoise`` in place of ``UniformNoise``.
        dtype: the dtype of the solutions.
        magnitude: the size of their largest coordinate.

    Examples:
        >>> noise_parameters(1.0, 0.25, dimension=2).accuracy
        0.125
    """
    if not (0 < error < math.inf and 0 < total_variation < 1 and dimension >= 1):
        raise ValueError(
            "need error > 0, 0 < total_variation < 1 and dimension >= 1, "
            f"got {error}, {total_variation} and {dimension}"
        )
    if not 0 <= magnitude < math.inf:
        raise ValueError(f"magnitude must be finite and at least 0, got {magnitude}")
    hook: UniformNoise | GridNoise
    if grid:
        radius = math.ceil(dimension / (2 * total_variation))
        accuracy = error / (radius + 2)
        hook, per_coordinate = GridNoise(accuracy, radius), 1 / (2 * radius + 1)
    else:
        accuracy = min(error / 2, error * total_variation / dimension)
        hook = UniformNoise(dimension * accuracy / (2 * total_variation))
        per_coordinate = total_variation / dimension
    resolution = torch.finfo(dtype).eps * magnitude
    if accuracy < resolution:
        warnings.warn(
            f"the theorem needs sub-problems solved to {accuracy:.1e}, below the resolution of "
            f"{dtype} ({resolution:.1e} at magnitude {magnitude:g}), so its guarantee does not "
            "apply. Allow a larger error or total variation, or rely on a solver's certificate.",
            stacklevel=2,
        )
    distance = -math.expm1(dimension * math.log1p(-per_coordinate))
    return NoiseParameters(accuracy, hook, distance, accuracy >= resolution)
