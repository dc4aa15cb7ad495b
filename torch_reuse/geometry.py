"""The smallest ball around points and the largest ball inside a polytope, as matrix games."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_reuse._docstrings import inherits_docs
from torch_reuse._matrix import (
    ROUNDING,
    Array,
    Counted,
    CountedMatrix,
    as_dense,
    as_shaped,
    check_magnitude,
    check_tolerance,
    warn_unconverged,
)
from torch_reuse.framework import Mode
from torch_reuse.framework._noise import NoiseHook
from torch_reuse.games._game import Game
from torch_reuse.games._players import Ball, Simplex
from torch_reuse.games._polytope import Polytope
from torch_reuse.games._prox_method import Method, ProxMethod
from torch_reuse.games._solve import solve_game

__all__ = ["BallResult", "max_inscribed_ball", "min_enclosing_ball"]

_NEAR_BOUNDARY = 0.9


@inherits_docs()
@dataclass(frozen=True)
class BallResult(Counted):
    """A ball that encloses the points, or fits in the polytope, whether or not it is optimal.

    Attributes:
        center: the ball's centre, in float64.
        radius: its radius.
        bracket: lower and upper bounds on the optimal radius. ``radius`` is one of the two.
        converged: whether the bracket puts ``radius`` within a fraction ``eps`` of the optimum.

    Examples:
        >>> lower, upper = min_enclosing_ball(torch.eye(2)).bracket
        >>> lower - 1e-9 <= 0.5**0.5 <= upper
        True
    """

    center: Tensor
    radius: float
    bracket: tuple[float, float]


@inherits_docs(solve_game)
def min_enclosing_ball(
    points: Array,
    *,
    eps: float = 1e-3,
    method: Method = "mirror_prox",
    samples: int | None = None,
    mode: Mode = "reuse",
    noise: NoiseHook | None = None,
    seed: int | None = None,
    max_queries: int = 10_000,
) -> BallResult:
    """Find a ball around points that is at most ``1 + eps`` times as wide as the smallest.

    Args:
        points: a dense array with one row a point.
        eps: the relative error allowed in the radius.
        method: ``"mirror_prox"`` uses products alone, and ignores ``samples``, ``mode`` and
            ``noise``. ``"variance_reduced"`` samples, which saves nothing in few dimensions.
        samples: the entries of each row in a draw. By default 100.

    Examples:
        >>> round(min_enclosing_ball(torch.tensor([[0.0, 0], [2, 0], [1, 0.5]])).radius, 2)
        1.0
    """
    check_tolerance("eps", eps, below=1)
    solver = ProxMethod(method, samples, mode, noise, seed, max_queries)
    points = as_dense("points", points)
    origin = points[0].clone()
    shifted = origin - points
    check_magnitude("the spread of points", float(shifted.abs().max()))
    distances = shifted.norm(dim=1)
    scale = float(distances.max())
    if scale == 0:
        return BallResult(True, solver.queries, origin, 0.0, (0.0, 0.0))

    # The payoff is the y-weighted mean of |x - point|^2 / 2, in units where all points are in the
    # unit ball, so the game's value is half the squared radius.
    matrix = CountedMatrix(shifted.div_(scale), solver.queries)
    centre_player = Ball(torch.zeros_like(origin), 1.0)
    point_player = Simplex(-(distances / scale).square() / 2, 0.0)
    # Rounding the centre to the points' coordinates can move it this far.
    margin = ROUNDING * (1 + float((origin / scale).norm()))
    for best in solver.brackets(Game(matrix, centre_player, point_player)):
        lower = scale * math.sqrt(2 * max(best.lower, 0))
        radius = scale * (math.sqrt(2 * best.upper) + margin)
        if converged := bool(radius <= (1 + eps) * lower):
            break
    else:
        warn_unconverged("relative bracket", 1 - lower / radius, "eps", eps, solver.queries)
    return BallResult(converged, solver.queries, origin + scale * best.x, radius, (lower, radius))


@inherits_docs(min_enclosing_ball)
def max_inscribed_ball(
    A: Array,
    b: Array,
    *,
    eps: float = 1e-2,
    method: Method = "mirror_prox",
    samples: int | None = None,
    mode: Mode = "reuse",
    noise: NoiseHook | None = None,
    seed: int | None = None,
    max_queries: int = 10_000,
) -> BallResult:
    """Find a ball inside ``A x + b >= 0``, at least ``1 - eps`` times as wide as the largest.

    The polytope need not hold the origin. It is first located by Newton steps, each a QR
    factorisation counted as one full query; they always run, even past ``max_queries``.

    Args:
        A: a dense array with one row a face.
        b: one number a face.

    Raises:
        ValueError: if the polytope is empty, unbounded or flat.

    Examples:
        >>> square = torch.cat([torch.eye(2), -torch.eye(2)]), torch.ones(4)
        >>> round(max_inscribed_ball(*square).radius, 1)
        1.0
    """
    check_tolerance("eps", eps, below=1)
    solver = ProxMethod(method, samples, mode, noise, seed, max_queries)
    A = as_dense("A", A)
    polytope = Polytope(A, as_shaped("b", b, (len(A),), A.device), solver.queries)
    center, radius, upper = _search(polytope, solver, eps)
    converged = bool(radius >= (1 - eps) * upper)
    if not converged:
        warn_unconverged("relative bracket", 1 - radius / upper, "eps", eps, solver.queries)
    return BallResult(converged, solver.queries, center, radius, (radius, upper))


def _search(polytope: Polytope, solver: ProxMethod, eps: float) -> tuple[Tensor, float, float]:
    """The best centre, radius and bound from games on ever larger regions about the inner point.

    A game's own bound holds only within its region, so it just decides when to seek a global one.
    """
    center, upper = polytope.origin, polytope.upper
    unit = radius = polytope.radius_at(center)
    centre_player = Ball(torch.zeros_like(center), 0.0)
    reach = math.sqrt(len(polytope.distances))
    while radius < (1 - eps) * upper and not solver.exhausted:
        # Distant faces, such as a stand-in for infinity, would swamp the game's scale.
        faces = polytope.faces_within(reach)
        face_player = Simplex(polytope.distances[faces] / unit, 0.0)
        matrix = CountedMatrix(polytope.whitened[faces] * (-reach / unit), solver.queries)
        next_check = 0.5
        for best in solver.brackets(Game(matrix, centre_player, face_player)):
            if best.gap > next_check or solver.exhausted:
                continue
            next_check = 0.7 * best.gap
            upper = min(upper, polytope.radius_bound(faces, best.y))
            if -best.upper * unit > radius:
                center = polytope.point(reach * best.x)
                radius = polytope.radius_at(center)
            confined = best.x.norm() > _NEAR_BOUNDARY and best.gap < (upper - radius) / unit / 4
            if radius >= (1 - eps) * upper or confined:
                break
        reach *= 2
    return center, radius, upper
