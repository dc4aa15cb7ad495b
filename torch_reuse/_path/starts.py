"""Where the next fit of a path starts: an extrapolation of the last solutions in log λ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_NODES = 4  # a higher degree only magnifies the solutions' own errors


def _through(places: Sequence[float], points: Sequence[Tensor], place: float) -> Tensor:
    """The polynomial through the points, by Lagrange's formula."""
    total = torch.zeros_like(points[0])
    for own, point in zip(places, points, strict=True):
        others = (other for other in places if other != own)
        total.add_(point, alpha=math.prod((place - other) / (own - other) for other in others))
    return total


class Starts:
    """The solutions so far, by their place along the path.

    Attributes:
        guide: the solutions of a like path, such as another fold's. The two bend alike, so their
            difference may extrapolate better than either.
    """

    def __init__(self, guide: Starts | None = None) -> None:
        self.solutions: dict[float, Tensor] = {}
        self.guide = {} if guide is None else guide.solutions

    def at(self, place: float) -> Tensor | None:
        """By the formula that would have predicted the latest solution best."""
        guide = self.guide
        known = sorted(self.solutions, key=lambda other: abs(other - place))[: _MOST_NODES + 1]
        if not known or place in known:
            return self.solutions.get(place, guide.get(place))
        guides: list[dict[float, Tensor] | None] = [None]
        guides += [guide] * all(one in guide for one in (place, *known))

        def predicted(
            nodes: list[float], place: float, guide: dict[float, Tensor] | None
        ) -> Tensor:
            if guide is None:
                return _through(nodes, [self.solutions[node] for node in nodes], place)
            apart = [self.solutions[node] - guide[node] for node in nodes]
            return _through(nodes, apart, place).add_(guide[place])

        formulas = [*itertools.product(range(1, len(known)), guides)] or [(1, guides[-1])]
        if len(formulas) > 1:
            latest = self.solutions[known[0]]
            errors = [
                latest.dist(predicted(known[1 : 1 + n], known[0], one)) for n, one in formulas
            ]
            formulas = [formulas[int(torch.stack(errors).nan_to_num(math.inf).argmin())]]
        count, chosen = formulas[0]
        return predicted(known[:count], place, chosen)
