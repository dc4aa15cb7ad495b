"""What storages of mostly zeros share: Gram matrices for which no row is expanded."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from torch_reuse import _kernels
from torch_reuse._data.devices import wide_dtype
from torch_reuse._data.matrices.matrix import Matrix

_SAVING = 8  # torch sorts or gathers for each product, so kernels pay on this much less data


class Sparse(Matrix):
    @property
    def compiled(self) -> bool:
        return _kernels.worthwhile(self.device, _SAVING)

    @abstractmethod
    def split(self, dense: Tensor) -> tuple[Tensor, Sparse]:
        """The dense columns of a :class:`Layout`, and the rows with zeros in their place."""

    @abstractmethod
    def entries(self) -> tuple[np.ndarray, ...]:
        """Of the rows that :meth:`split` leaves, as ``_kernels/pairs.py`` takes them."""

    @abstractmethod
    def products(self, weights: Tensor) -> Tensor:
        """The Gram matrix of the rows that :meth:`split` leaves. Weights may be negative."""

    def gram(
        self, weights: Tensor, centre: Tensor, dtype: torch.dtype, rows: Tensor | None = None
    ) -> Tensor:
        x, wide = self if rows is None else self[rows], wide_dtype(self.device)
        assert isinstance(x, Sparse)
        if (layout := x.layout()) is None:
            return Matrix.gram(x, weights, centre, dtype)
        weights, centre = weights.to(wide), centre.to(wide).expand(self.shape[1])
        # Numbers are centred first, for precision. The rest is centred afterwards, to stay sparse.
        dense, (numbers, rest) = layout.dense, x.split(layout.dense)
        numbers, centre = numbers.to(wide) - centre[dense], centre.index_fill(0, dense, 0)
        weighted = torch.cat([weights[None], numbers.T * weights])
        cross = rest.rmatmul(weighted.T).index_copy(1, dense, weighted @ numbers)
        out = rest.products(weights)
        out.index_copy_(0, dense, cross[1:]).index_copy_(1, dense, cross[1:].T)
        if centre.is_cpu and not centre.any():
            return out.to(dtype)
        half = cross[0] - weights.sum() / 2 * centre
        return out.addr_(half, centre, alpha=-1).addr_(centre, half, alpha=-1).to(dtype)


def symmetric(pairs: Tensor) -> Tensor:
    """From a matrix that has each pair in one of its two orders."""
    out = pairs + pairs.T
    out.diagonal().div_(2)
    return out
