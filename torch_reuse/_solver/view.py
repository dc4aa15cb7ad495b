"""Remembers what was computed from the cache. It saves time, and never changes a result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor

from torch_reuse._data.batch import take
from torch_reuse._objective import far_rows
from torch_reuse._objective.cache import Cache, LocalLoss
from torch_reuse._solver import tuning

T = TypeVar("T")


class Memo(Generic[T]):
    """The latest ``size`` results of a function, by the identity of its arguments."""

    def __init__(self, size: int = 1) -> None:
        self._size = size
        self._entries: dict[tuple[int, ...], tuple[T, Any]] = {}

    def get(self, function: Callable[..., T], *arguments: Any) -> T:
        key = tuple(map(id, arguments))
        entry = self._entries.pop(key, None)
        if len(self._entries) == self._size:  # the oldest goes before a new one takes memory
            del self._entries[next(iter(self._entries))]
        # Holding the arguments keeps their identities from being reused.
        self._entries[key] = entry or (function(*arguments), arguments)
        return self._entries[key][0]


class CacheView:
    """The cache in one precision, and its loss around the latest two points.

    It leaves out the rows beyond ``reach``, as the curvature from passes does.
    """

    def __init__(self, cache: Cache, precise: bool, reach: Tensor | None = None) -> None:
        self.reach = reach
        if reach is not None:
            near = take(cache.batch, (~far_rows.beyond(cache.features, reach)).nonzero()[:, 0])
            cache = Cache(cache.objective, [near], cache.scale, cache.shift, whole=cache.whole)
        self.cache, self.precise = cache.widened if precise else cache, precise
        self._losses: Memo[LocalLoss] = Memo(2)

    def at(self, point: Tensor) -> LocalLoss:
        return self._losses.get(self.cache.at, point)

    def shift(self, default: Tensor | None) -> Tensor | None:
        """What passes should subtract from the features."""
        return self.cache.shift if self.cache.rows >= tuning.FEWEST_ROWS_TO_SHIFT else default
