"""Simulator samples, stored as empirical transition matrices."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_reuse.mdp._arrays import csr, row_starts
from torch_reuse.mdp._model import Model


class Block:
    """The same number of next states for every pair, and the CSR matrix of their frequencies."""

    def __init__(self, next_states: Tensor, size: int) -> None:
        self.next_states = next_states.int().sort(dim=1).values
        first = torch.ones_like(self.next_states, dtype=torch.bool)
        first[:, 1:] = self.next_states[:, 1:] != self.next_states[:, :-1]
        positions = first.reshape(-1).nonzero()[:, 0]
        repeats = positions.diff(append=positions.new_full((1,), first.numel()))
        columns = self.next_states.reshape(-1)[positions]
        self.matrix = csr(
            row_starts(first.sum(1)), columns, repeats.double() / first.shape[1], size
        )


def draw_blocks(
    model: Model, blocks: int, count: int, generator: torch.Generator, kept: Sequence[Block] = ()
) -> list[Block]:
    """Blocks of ``count`` samples a pair. Samples in ``kept`` are topped up, not drawn again."""
    kept = kept[:blocks]
    missing = count - (kept[0].next_states.shape[1] if kept else 0)
    if missing == 0:
        return list(kept)
    # One call for all blocks, because a stored matrix is read in full on every call.
    parts = model.simulate(blocks * missing, generator).split(missing, dim=1)
    if kept:
        parts = [torch.cat([old.next_states, new], 1) for old, new in zip(kept, parts, strict=True)]
    return [Block(part, model.size) for part in parts]
