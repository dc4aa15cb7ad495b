"""Communication between ranks. With one process every operation is the identity."""

from __future__ import annotations

import atexit
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_LARGE = 1 << 20  # values, which take longer to send than a message takes to start


@functools.cache
def _pause_before_exit() -> None:
    """Give gloo's threads the GIL, which they need to free the last message's tensors.

    A thread that is still waiting for it when Python shuts down aborts the process.
    """
    atexit.register(time.sleep, 0.2)


class _Failure:
    """An exception on its way to the other ranks."""

    def __init__(self, error: BaseException, rank: int) -> None:
        self.bad_input = isinstance(error, ValueError)
        self.message = f"rank {rank} failed with {type(error).__name__}: {error}"

    def raise_here(self) -> None:
        raise (ValueError if self.bad_input else RuntimeError)(self.message)


class Ranks:
    """The processes that share a fit. Rank 0 leads: it holds the cache and takes every decision.

    Work that may fail on one rank runs inside these methods, so that it fails on all.
    """

    def __init__(self, distributed: bool | dist.ProcessGroup | None) -> None:
        running = dist.is_available() and dist.is_initialized()
        if distributed is True and not running:
            raise ValueError("distributed=True needs torch.distributed.init_process_group() first")
        self.group = None if distributed is None or isinstance(distributed, bool) else distributed
        if self.group is not None and not (running and isinstance(self.group, dist.ProcessGroup)):
            raise TypeError(
                "distributed must be None, a bool, or a process group that this rank belongs to; "
                f"got {distributed!r}"
            )
        active = running and distributed is not False
        self.count = dist.get_world_size(self.group) if active else 1
        self.rank = dist.get_rank(self.group) if active else 0
        self._leader = 0 if self.group is None else dist.get_global_rank(self.group, 0)
        if self.count > 1:
            _pause_before_exit()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                "lost contact with another rank: it died, timed out or is not running this fit. "
                "Restart from a checkpoint, or pass distributed=False to fit on one rank alone. "
                f"torch.distributed said: {error}"
            ) from error

    def _check_device(self, device: torch.device) -> None:
        backends = dist.get_backend_config(self.group)  # such as "cpu:gloo,cuda:nccl"
        served = [entry.partition(":")[0] for entry in backends.split(",")]
        if ":" in backends and device.type not in served:
            raise ValueError(
                f"the model is on {device}, but the process group ({backends}) cannot add up "
                f"tensors there. Move the model to {served[0]}, or pass "
                'distributed=torch.distributed.new_group(backend="gloo")'
            )

    def _attempt(self, work: Callable[[], T]) -> tuple[T | _Failure, BaseException | None]:
        try:
            return work(), None
        except (Exception, KeyboardInterrupt) as error:
            return _Failure(error, self.rank), error

    @staticmethod
    def _raise_any(error: BaseException | None, outcomes: list[Any]) -> None:
        if error is not None:
            raise error
        for outcome in outcomes:
            if isinstance(outcome, _Failure):
                outcome.raise_here()

    def each(self, work: Callable[[], T]) -> list[T]:
        """Run ``work`` on every rank and give every rank all the results."""
        if self.count == 1:
            return [work()]
        return self._exchange(work.__qualname__, *self._attempt(work))

    def _exchange(self, topic: str, outcome: Any, error: BaseException | None) -> list[Any]:
        messages: list[Any] = [None] * self.count
        with self._talking():
            dist.all_gather_object(messages, (topic, outcome), self.group)
        if any(other != topic for other, _ in messages):
            raise RuntimeError(
                "the ranks are out of step. Every rank must load the checkpoint, if any does, and "
                "make the same calls of solve() or run the same epochs"
            )
        outcomes = [outcome for _, outcome in messages]
        self._raise_any(error, outcomes)
        return outcomes

    def agree(self, describe: Callable[[], dict[str, Any]]) -> None:
        """Refuse to go on unless every rank gives the same description."""
        if self.count == 1:
            return
        first, *others = self.each(describe)
        for rank, other in enumerate(others, 1):
            for name in first:
                if other[name] != first[name]:
                    raise ValueError(
                        f"ranks 0 and {rank} differ in their {name}. Give every rank the same "
                        "model, criterion and options, or pass distributed=False for separate fits"
                    )

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Like :meth:`each`, but the results go to the leader alone. The others get none."""
        if self.count == 1:
            return [work()]
        results: list[T] = []
        self.each(lambda: results.append(work()))
        gathered: list[Any] = [None] * self.count if self.leads else []
        with self._talking():
            dist.gather_object(results[0], gathered or None, self._leader, self.group)
        return gathered

    def lead(self, work: Callable[[], T]) -> T:
        """Run ``work`` on the leader and give every rank the result."""
        if self.count == 1:
            return work()
        outcome, error = self._attempt(work) if self.leads else (None, None)
        message: list[Any] = [outcome]
        with self._talking():
            dist.broadcast_object_list(message, self._leader, self.group)
        self._raise_any(error, message)
        return message[0]

    def add_up(self, work: Callable[[], None], sums: list[Tensor]) -> None:
        """Run ``work``, which fills ``sums``, and total them over the ranks .

        The small ones share one all-reduce. Large ones go alone, in place and in their own dtype.
        """
        if self.count == 1:
            return work()
        self._check_device(sums[0].device)
        outcome, error = self._attempt(work)
        failed = sums[0].new_full((1,), error is not None)
        large = [part for part in sums if part.numel() >= _LARGE and part.is_contiguous()]
        small = [part for part in sums if not any(part is one for one in large)]
        packed = torch.cat([failed, *(part.reshape(-1) for part in small)])
        with self._talking():
            dist.all_reduce(packed, group=self.group)
        if packed[0] > 0:
            self._exchange("sums", outcome, error)
        for part, total in zip(small, packed[1:].split([p.numel() for p in small]), strict=True):
            part.copy_(total.view_as(part))
        with self._talking():
            for part in large:
                dist.all_reduce(part, group=self.group)
        return None
