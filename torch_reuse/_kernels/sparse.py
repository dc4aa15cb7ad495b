"""Products with compressed sparse rows, summed in float64.

Indices are made unsigned, which spares numba a check for negative ones at every entry.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_reuse._kernels.jit import compiled


@compiled
def margins(starts: Any, columns: Any, values: Any, w: Any, out: Any) -> None:
    """``out = X @ w`` for ``w`` of shape (width, outputs)."""
    for i in range(len(starts) - 1):
        for k in range(w.shape[1]):
            total = 0.0
            for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                total += values[entry] * w[np.uintp(columns[entry]), k]
            out[i, k] = total


@compiled
def correlate(starts: Any, columns: Any, values: Any, r: Any, squared: bool, out: Any) -> None:
    """``out += X.T @ r``, with X's entries squared if asked."""
    for i in range(len(starts) - 1):
        for k in range(r.shape[1]):
            residual = r[i, k]
            for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                value = np.float64(values[entry])
                out[np.uintp(columns[entry]), k] += (value * value if squared else value) * residual
