"""The middle of the sandwich: the variance of the loss's gradient, by rows or by clusters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from torch_reuse.estimators._inference.moments import Block, Layout, Moments, Partition


class Meat(NamedTuple):
    """``moments + scores.T @ scores``, where ``scores`` is ``[rest, levels]``, a row a cluster."""

    moments: Partition
    rest: Any
    levels: Any

    @staticmethod
    def of(moments: Partition) -> Meat:
        widths = len(moments.rest), len(moments.levels)
        return Meat(moments, *(sp.csr_array((0, width)) for width in widths))


class Scores:
    """Adds up the rows' gradients within each cluster.

    A row that is alone in its cluster goes straight into the moments, so that it needs no memory.

    Args:
        clusters: each row's, numbered from 0; or None if all the rows are independent.
    """

    def __init__(self, layout: Layout, clusters: np.ndarray | None) -> None:
        self._layout, self._alone, self._slots, count = layout, Moments(layout), None, 0
        if clusters is not None:
            shared = np.bincount(clusters) > 1
            self._slots, count = np.where(shared, shared.cumsum() - 1, -1)[clusters], shared.sum()
        self._dense = np.zeros((layout.outputs, count, layout.dense_size))
        width = len(layout.sparse) + len(layout.levels)
        self._sparse = [sp.csr_array((count, width))] * layout.outputs

    def add(self, rows: np.ndarray, block: Block, scores: np.ndarray) -> None:
        """``scores`` are the derivatives in the predictors, one column an output."""
        slots = np.full(len(rows), -1) if self._slots is None else self._slots[rows]
        alone = scores * (slots < 0)[:, None]
        self._alone.add(block, lambda k, m: alone[:, k] * alone[:, m])
        members = np.flatnonzero(slots >= 0)
        shape = self._dense.shape[1], len(rows)
        for k, score in enumerate(scores.T if len(members) else ()):
            sums = sp.csr_array((score[members], (slots[members], members)), shape)
            self._dense[k] += sums @ block.dense
            self._sparse[k] = self._sparse[k] + sums @ block.sparse

    def total(self) -> Meat:
        kept, rest = len(self._layout.sparse), []
        for dense, sparse in zip(self._dense, self._sparse, strict=True):
            rest += [sp.csr_array(dense), sparse[:, :kept]]
        return Meat(self._alone.total(), sp.hstack(rest, "csr"), self._sparse[0][:, kept:])
