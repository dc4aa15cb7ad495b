"""What every application reports."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch

from torch_reuse.framework import Queries

# The relative allowance that certificates make for float64 rounding.
ROUNDING = 16 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Counted:
    """The part of a result that says whether the run finished and what it cost.

    Attributes:
        queries: the counter behind ``full_queries`` and ``sample_queries``.
    """

    converged: bool
    queries: Queries

    @property
    def full_queries(self) -> int:
        """Products. Outside an MDP, each is one with the matrix and one with its transpose."""
        return self.queries.full

    @property
    def sample_queries(self) -> int:
        """Rows, columns, entries or next states drawn, repeats included."""
        return self.queries.samples


def warn_unconverged(measure: str, reached: float, name: str, wanted: float, cost: Queries) -> None:
    """Warn the caller of a public solver."""
    warnings.warn(
        f"not converged after {cost.full} full queries: the {measure} is {reached:.2e} and "
        f"{name} is {wanted:.2e}. Raise max_queries or {name}, or use less noise.",
        RuntimeWarning,
        stacklevel=3,
    )
