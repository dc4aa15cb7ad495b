"""A matrix that is reached through the user's callables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_reuse._checks import check_count
from torch_reuse._matrix.inputs import Array


@dataclass(frozen=True)
class MatrixOracle:
    """An implicit or out-of-core matrix. Its callables take tensors, and give tensors or arrays.

    Args:
        shape: ``(m, n)``.
        matvec: ``x -> A @ x``, in float64.
        rmatvec: ``y -> A.T @ y``, in float64.
        rows: ``indices -> A[indices]``, dense or sparse. Every sampling method needs it.
        columns: ``indices -> A[:, indices]``, likewise. Sampling in a game on two balls needs it.
        row_norms: Euclidean norms. If missing, one uncounted sweep of ``rows`` finds them.
        column_norms: the same for the columns.
        device: where the callables' arguments and the results live.

    Examples:
        >>> A = torch.tensor([[3.0, 0], [0, 1]], dtype=torch.float64)
        >>> oracle = MatrixOracle((2, 2), A.mv, A.T.mv, rows=lambda indices: A[indices])
        >>> round(top_eigenvector(oracle).value, 6)
        9.0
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
