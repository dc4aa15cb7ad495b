"""Corrects an estimate of the gap by how far the objective fell after the earlier ones.

The decrease that a step predicts leaves out the directions in which the fit is slow, and what is
left of the error lies more and more in those. This is the adaptive estimate for conjugate
gradients of Meurant, Papež and Tichý, with a prior for a fit that has yet to make a record.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch_reuse._solver import tuning


@dataclass(frozen=True)
class Record:
    """
    Attributes:
        entries: the latest estimates, each with the objective's fall since it was made.
        highest: of all the estimates.
    """

    entries: tuple[tuple[float, float], ...] = ()
    highest: float = 0.0

    def noting(self, estimate: float) -> Record:
        if not 0 < estimate < math.inf:
            return self
        entries = *self.entries[1 - tuning.RECORD_LENGTH :], (estimate, 0.0)
        return Record(entries, max(self.highest, estimate))

    def fallen(self, fall: float) -> Record:
        return replace(self, entries=tuple((said, fell + fall) for said, fell in self.entries))

    def closed(self) -> Record:
        """For when steps have stopped helping, so that there is no further fall to allow for."""
        return Record(highest=math.inf)

    def optimism(self, estimate: float) -> float:
        """The most by which estimates like this one have proved too low, and at least 1."""
        # If an earlier estimate and this one are too low by the same factor, the fall gives it.
        recent = [entry for entry in self.entries if entry[0] < tuning.RECENT * estimate]
        factors = [fell / max(said - estimate, said / 2) for said, fell in recent]
        # A very good start has all its error in the slow directions, and no record to show it.
        proof = math.log(max(self.highest / estimate, 1), tuning.PROVING_FALL) if estimate else 1
        return max(1.0, tuning.UNPROVEN ** (1 - proof), *factors)
