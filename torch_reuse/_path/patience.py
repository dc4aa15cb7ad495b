"""Ends a path once its validation score has stopped improving."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# Under the strongest penalties the model is all but constant, and its score says nothing yet.
_PLATEAU = 0.01


def has_run_out(scores: Sequence[float] | np.ndarray, patience: int | None) -> bool:
    """``scores`` go from the strongest penalty on, and lower is better.

    If they have several columns, every one must have run out.
    """
    if patience is None or len(scores) <= patience:
        return False
    table = np.nan_to_num(np.reshape(scores, (len(scores), -1)), nan=np.inf, posinf=np.inf)
    moved = ~np.isclose(table, table[0], rtol=_PLATEAU, atol=0)
    since = np.maximum(table.argmin(0), moved.argmax(0) - 1)
    counted = np.isfinite(table).any(0)
    return bool(
        counted.any() and (moved.any(0) & (len(table) - 1 - since >= patience))[counted].all()
    )
