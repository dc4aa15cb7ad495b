"""The one pass over the rows that inference makes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from torch_reuse._data.matrices import Matrix
from torch_reuse.estimators._glm import Glm
from torch_reuse.estimators._inference.meat import Scores
from torch_reuse.estimators._inference.moments import Block, Layout, Moments, Shares, as_sparse


class Sums:
    """An element *saturates* if its target is extreme, such as 0, and its mean all but reaches it.

    Coefficients that only such elements determine have no finite optimum: they are separated.

    Args:
        near: how near a mean must be to saturate.
        clusterings: for each meat, the rows' clusters or None. With no meat, the curvature is the
            Fisher information; with some, it is the observed one.
        counts: how many independent observations each row stands for.
        columns: the categorical columns whose codes are wanted.

    Attributes:
        live, faint: the loss's Hessian, from the elements that do not saturate and that do.
        reach: the Gram matrix of those that do.
        saturated, codes: for each row, whether all its elements saturate, and its level in each of
            ``columns``, counting from 1.
        pearson: each output's weighted sum of squared Pearson residuals.
        noise, information, signal: the sums of the squared gradients, of the curvatures, and of the
            curvatures times the squared predictors.
    """

    def __init__(
        self,
        glm: Glm,
        layout: Layout,
        near: float,
        clusterings: Sequence[np.ndarray | None],
        counts: np.ndarray,
        columns: Sequence[range],
    ) -> None:
        self._glm, self.layout, self._counts, self._columns = glm, layout, counts, columns
        self._near = near * abs(glm.y.mean(0)) if glm.family.log_link else near
        self._clustered = any(clusters is not None for clusters in clusterings)
        self.live, self.faint, self.reach = (Moments(layout) for _ in range(3))
        self.scores = [Scores(layout, clusters) for clusters in clusterings]
        self.gradient = np.zeros((glm.outputs, layout.size + len(layout.levels)))
        self.saturated = np.zeros(len(counts), bool)
        self.codes = np.zeros((len(columns), len(counts)), np.int32)
        self.pearson = np.zeros(glm.outputs)
        self.noise = self.information = self.signal = 0.0

    def add(self, rows: np.ndarray, x: Matrix, z: np.ndarray) -> None:
        glm, sparse = self._glm, as_sparse(x)
        block, y = self.layout.block(x, sparse), glm.y[rows]
        weight = np.ones((len(z), 1)) if glm.weight is None else glm.weight[rows, None]
        slope, curvature = (part.numpy() for part in glm.derivatives(z, y, not self.scores))
        expected = curvature
        if self.scores and glm.family.has_dispersion:
            expected = glm.derivatives(z, y, expected=True)[1].numpy()
        self.pearson += (weight * slope**2 / np.where(expected > 0, expected, np.inf)).sum(0)
        slope, curvature = weight * slope, weight * curvature
        saturated = self._saturated(z, y)
        self._add_hessians(block, z, weight[:, 0], curvature, saturated)
        # The copies that a frequency stands for are independent, unless they share a cluster.
        scores = slope if self._clustered else slope / np.sqrt(self._counts[rows, None])
        for meat in self.scores:
            meat.add(rows, block, scores)
        self.gradient += np.c_[slope.T @ block.dense, (block.sparse.T @ slope).T]
        self.noise += float((slope**2).sum())
        self.information += float(abs(curvature).sum())
        self.signal += float((abs(curvature) * z**2).sum())
        self.saturated[rows] = saturated.all(1)
        for codes, column in zip(self.codes, self._columns, strict=True):
            codes[rows] = sparse[:, column.start : column.stop] @ np.arange(1, len(column) + 1)

    def _saturated(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        link = self._glm.family.link
        if self._glm.softmax:
            return (softmax(z, 1) < self._near) & (y[:, None] != np.arange(z.shape[1]))
        if link.name == "identity":
            return np.zeros(z.shape, bool)
        low = (y <= 0) & (link.mean(z) <= self._near)
        return low if link.name == "log" else low | ((y == 1) & (link.complement(z) <= self._near))

    def _add_hessians(
        self,
        block: Block,
        z: np.ndarray,
        weight: np.ndarray,
        curvature: np.ndarray,
        saturated: np.ndarray,
    ) -> None:
        if self._glm.softmax:
            p = softmax(z, 1)
            live, whole = _coupled(weight, p * ~saturated), _coupled(weight, p)
        else:
            live, whole = _diagonal(curvature * ~saturated), _diagonal(curvature)
        self.live.add(block, live)
        if saturated.any():
            self.faint.add(block, lambda k, m: _difference(whole(k, m), live(k, m)))
            self.reach.add(block, _diagonal(saturated.astype(float)))


def _diagonal(values: np.ndarray) -> Shares:
    return lambda k, m: values[:, k] if k == m else None


def _coupled(weight: np.ndarray, p: np.ndarray) -> Shares:
    """A softmax's Hessian."""
    total = p.sum(1)
    return lambda k, m: weight * p[:, k] * (total * (k == m) - p[:, m])


def _difference(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return None if first is None or second is None else first - second
