"""Where the next fit of a path starts: an extrapolation of the last solutions in log λ."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_MOST_NODES = 6  # more only magnify the solutions' own errors
_RIDGE = 1e-8  # of each term's own size, since the terms are often nearly parallel


def _terms(places: Sequence[float], target: int, guided: bool) -> Tensor:
    """Changes to add on the way to ``places[target]``, from the places that follow it.

    Each is a row of multiples: of the solutions at ``places[1:]``, then of the guide's at
    ``places``. They are what each further node adds to a polynomial, and what each polynomial
    misses of the guide.
    """
    count = len(places) - 2
    polynomials = np.zeros((count, len(places)))
    for degree, row in enumerate(polynomials):
        nodes = places[target + 1 : target + 2 + degree]
        row[target + 1 : target + 2 + degree] = [
            math.prod((places[target] - other) / (own - other) for other in nodes if other != own)
            for own in nodes
        ]
    added = torch.from_numpy(np.diff(polynomials[:, 1:], axis=0))
    missed = torch.from_numpy(np.eye(len(places))[target] - polynomials)
    return torch.block_diag(added, missed) if guided else added


class Starts:
    """The solutions so far, by their place along the path.

    Attributes:
        guide: the solutions of a like path, such as another fold's. The two bend alike.
    """

    def __init__(self, guide: Starts | None = None) -> None:
        self.solutions: dict[float, Tensor] = {}
        self.guide = {} if guide is None else guide.solutions

    def at(self, place: float) -> Tensor | None:
        """The nearest solution, plus the mix of terms that would have predicted it best.

        Weights grow as 1/λ under a strong penalty and as log λ near separation, and no one
        polynomial suits both.
        """
        known = sorted(self.solutions, key=lambda other: abs(other - place))[: _MOST_NODES + 1]
        if not known or place in known:
            return self.solutions.get(place, self.guide.get(place))
        guided = all(one in self.guide for one in (place, *known))
        (latest, *earlier), point = known, self.solutions[known[0]]
        if not earlier:
            return point + self.guide[place] - self.guide[latest] if guided else point
        if len(earlier) < 2 - guided:
            return point
        along = [self.guide[one] for one in (place, *known)] if guided else []
        values = torch.stack([*(self.solutions[one] for one in known), *along])
        past, ahead = (_terms([place, *known], target, guided).to(values) for target in (1, 0))
        past = past @ values
        gram = past @ past.T
        gram.diagonal().mul_(1 + _RIDGE).add_(torch.finfo(gram.dtype).tiny)
        mix = torch.linalg.solve_ex(gram, past @ (point - values[1])).result.nan_to_num(0, 0, 0)
        return point + (mix @ ahead) @ values
