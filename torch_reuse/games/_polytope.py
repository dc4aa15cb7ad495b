"""Turns a polytope's inscribed ball into a game on the unit ball.

The game needs a ball known to hold the centre, and cannot tell an empty or unbounded polytope from
a hard one. Newton steps on a logarithmic barrier settle both, and stop once the radius is known
within a factor of two.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_reuse._matrix import ROUNDING, check_magnitude
from torch_reuse.framework import Queries

_RESOLUTION = 1e-13
_NEWTON_STEPS = 200
_CENTRED = 0.25
_PATH_STEPS = 100


class Polytope:
    """``A x + b >= 0``, bounded and with an interior, seen from a point well inside it.

    Attributes:
        normals, offsets: the faces, scaled so that ``normals @ x + offsets`` are distances.
        origin, distances: the inner point, and how far it is from each face.
        upper: a bound on the radius, at most twice the least of those distances.
        whitened: the normals in coordinates that make the polytope round near ``origin``.
    """

    def __init__(self, A: Tensor, b: Tensor, queries: Queries) -> None:
        self.normals, self.offsets = _unit_faces(A, b)
        self._queries = queries
        self.origin, self._slack, self.upper = self._locate()
        self.distances = self.normals @ self.origin + self.offsets
        self._basis, self._factor = torch.linalg.qr(self.normals / self._slack[:, None])
        self.whitened = torch.linalg.solve_triangular(
            self._factor, self.normals, upper=True, left=False
        )
        # balance / slack are positive weights under which the normals sum to zero.
        self._balance = 1 - self._basis @ self._basis.sum(0)

    def point(self, whitened: Tensor) -> Tensor:
        """A point given in whitened coordinates, in the original ones."""
        return self.origin + _back_substitute(self._factor, whitened)

    def radius_at(self, center: Tensor) -> float:
        """The radius of the largest ball about a point."""
        return float((self.normals @ center + self.offsets).min())

    def faces_within(self, reach: float) -> Tensor:
        """The faces that can be the nearest somewhere within a whitened distance of ``origin``."""
        closest = self.distances - reach * self.whitened.norm(dim=1)
        return (closest <= self.upper).nonzero()[:, 0]

    def radius_bound(self, faces: Tensor, weights: Tensor) -> float:
        """An upper bound on the radius from any probability vector over some faces.

        Under weights that cancel the normals, the mean distance to the faces is the same at every
        point, so it bounds the least distance. The given weights are corrected until they cancel.
        """
        self._queries.count_full()
        scaled = torch.zeros_like(self._slack).index_copy(0, faces, weights) * self._slack
        scaled = scaled - self._basis @ (scaled @ self._basis)
        lift = (-scaled / self._balance).max().clamp(min=0)
        weights = (scaled + lift * self._balance) / self._slack
        bound, size = self._mean_distance(weights, self.origin)
        return bound + ROUNDING * size

    def _mean_distance(self, weights: Tensor, point: Tensor) -> tuple[float, float]:
        """The weighted mean distance to the faces, and the size of the terms it came from."""
        weights = weights / weights.sum()
        mean = weights @ (self.normals @ point + self.offsets)
        return float(mean), float(weights @ self.offsets.abs() + point.norm())

    def _locate(self) -> tuple[Tensor, Tensor, float]:
        """A point on the central path of ``max r : distances >= r``, its slacks and its bound."""
        normals, offsets = self.normals, self.offsets
        _check_span(normals)
        spread = float(max(offsets.min().abs(), offsets.abs().median())) or 1.0
        level = offsets.min() - spread
        # At a fixed level the barrier has a maximum exactly when the polytope is bounded.
        start = torch.zeros_like(normals[0])
        point, weights = self._centre(normals, offsets - level, start, pull=0.0)
        lifted = torch.cat([normals, -torch.ones_like(offsets)[:, None]], dim=1)
        joint, pull = torch.cat([point, level[None]]), float(weights.sum())
        for _ in range(_PATH_STEPS):
            point = joint[:-1]
            lower = self.radius_at(point)
            upper, size = self._mean_distance(weights, point)
            if upper < -_RESOLUTION * size:
                raise ValueError(
                    f"the polytope is empty: every point is at least {-upper:.3g} outside some "
                    "face. Check the signs: the constraints are A x + b >= 0."
                )
            if lower > _RESOLUTION * size and upper <= 2 * lower:
                return point, lifted @ joint + offsets, upper + ROUNDING * size
            if upper - lower <= _RESOLUTION * size:
                break
            pull *= 4
            joint, weights = self._centre(lifted, offsets, joint, pull)
        raise ValueError(
            "the polytope has no interior that float64 can resolve: it is flat or empty. "
            "Eliminate equality constraints first."
        )

    def _centre(
        self, faces: Tensor, offsets: Tensor, point: Tensor, pull: float
    ) -> tuple[Tensor, Tensor]:
        """Maximise ``pull * point[-1] + sum(log(slack))``; return the point and dual weights."""
        for _ in range(_NEWTON_STEPS):
            self._queries.count_full()
            slack = faces @ point + offsets
            if not slack.min() > 0:
                break
            basis, factor = torch.linalg.qr(faces / slack[:, None])
            gradient = basis.sum(0)
            gradient[-1] += pull / factor[-1, -1]
            growth = basis @ gradient
            if gradient.norm() <= _CENTRED:
                return point, (1 - growth) / slack
            direction = _back_substitute(factor, gradient)
            if pull == 0 and (faces @ direction).min() >= -_RESOLUTION * direction.norm():
                raise _unbounded(direction)
            point = point + _line_search(growth, pull * float(direction[-1])) * direction
        raise ValueError(
            "the polytope is too thin for float64: it is flat or unbounded, or nearly so. "
            "Eliminate equality constraints and bound every variable."
        )


def _unit_faces(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    largest = A.abs().amax(1)
    real = largest > 0
    impossible = (~real & (b < 0)).nonzero()
    if len(impossible):
        row = int(impossible[0])
        raise ValueError(f"the polytope is empty: row {row} of A is zero and b[{row}] is negative")
    if not real.any():
        raise _unbounded(torch.ones_like(A[0]))
    normals, offsets = A[real] / largest[real, None], b[real] / largest[real]
    check_magnitude("b relative to the rows of A", float(offsets.abs().max()))
    lengths = normals.norm(dim=1)
    return normals / lengths[:, None], offsets / lengths


def _check_span(normals: Tensor) -> None:
    count, dimension = normals.shape
    _, values, directions = torch.linalg.svd(normals, full_matrices=count < dimension)
    if count < dimension or values[-1] <= _RESOLUTION * values[0]:
        raise _unbounded(directions[-1])


def _unbounded(direction: Tensor) -> ValueError:
    entries = [f"{entry:.3g}" for entry in (direction / direction.norm())[:8].tolist()]
    shown = ", ".join(entries + ["..."] * (len(direction) > len(entries)))
    return ValueError(
        f"the polytope is unbounded, if it has any points: no face limits the direction ({shown}). "
        "Add constraints, and check the signs: they are A x + b >= 0."
    )


def _back_substitute(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, vector[:, None], upper=True)[:, 0]


def _line_search(growth: Tensor, slope: float) -> float:
    """Roughly the best ``t`` for ``slope * t + sum(log(1 + t * growth))``, from below."""
    # The damped Newton step is always safe. The cap keeps an unbounded direction finite.
    low = 1 / (1 + float(growth.norm()))
    high = 1 / max(-float(growth.min()), 1e-3)
    for _ in range(12):
        middle = math.sqrt(low * high)
        if slope + (growth / (1 + middle * growth)).sum() > 0:
            low = middle
        else:
            high = middle
    return low
