"""What is remembered of rows, by hash, to recognise them in the user's loop."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from torch_reuse._data.fingerprint import wrapped

MOST_KNOWN_ROWS = 1 << 24


class KnownRows:
    """The inputs that the optimizer's loader yields, if there are few enough to keep."""

    def __init__(self) -> None:
        self._hashes: Tensor | None = None

    def replace(self, hashes: list[Tensor]) -> None:
        self._hashes = torch.cat([part.cpu() for part in hashes]).sort().values

    def check(self, hashes: Tensor) -> None:
        if self._hashes is None:
            return
        hashes = hashes.cpu()
        places = torch.searchsorted(self._hashes, hashes).clamp(max=len(self._hashes) - 1)
        if not (self._hashes[places] == hashes).all():
            raise ValueError(
                "the model was trained on inputs that the optimizer's loader does not yield. Loop "
                "over that same loader, turn off random augmentation, and move any fixed "
                "transform from the loop into the dataset, the model or unpack=. Pad sequences "
                "with zeros, or give dict batches an attention_mask"
            )


class RecentRows:
    """The checksums of the latest epoch's worth of batches."""

    def __init__(self) -> None:
        self._batches: deque[tuple[int, Tensor]] = deque()
        self._rows = 0

    def add(self, hashes: Tensor, lengths: list[int], most_rows: int) -> None:
        sums = (part.sum(dtype=torch.int64) for part in hashes.split(lengths))
        self._batches.extend(zip(lengths, sums, strict=True))
        self._rows += len(hashes)
        while self._rows > most_rows:
            self._rows -= self._batches.popleft()[0]

    def match(self, rows: int, checksum: int) -> bool:
        if self._rows != rows:
            return False
        device = self._batches[0][1].device
        total = torch.stack([part.to(device) for _, part in self._batches]).sum()
        return wrapped((total, 0))[0] == checksum
