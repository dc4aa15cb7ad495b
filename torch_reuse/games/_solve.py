"""The public entry to matrix games."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch_reuse._checks import check_number
from torch_reuse._docstrings import inherits_docs
from torch_reuse._matrix import (
    Array,
    Counted,
    CountedMatrix,
    MatrixOracle,
    as_shaped,
    check_choice,
    check_magnitude,
    check_tolerance,
    warn_unconverged,
)
from torch_reuse.framework import Loop, Mode
from torch_reuse.framework._noise import NoiseHook
from torch_reuse.games._choice import faster_method
from torch_reuse.games._game import Game
from torch_reuse.games._players import Ball, Simplex
from torch_reuse.games._prox_method import Method, ProxMethod


@dataclass(frozen=True)
class GameResult(Counted):
    """The outcome of ``solve_game``. Its bounds rest on exact products, whatever the samples.

    Attributes:
        x: the minimiser's strategy.
        y: the maximiser's.
        bracket: what ``y`` secures and what ``x`` concedes. The game's value lies between them.
        gap: the duality gap, which is the bracket's width.
        converged: whether ``gap <= eps``.
        queries: the counter. Its ``keys()`` are ``i`` for a row, ``m + j`` for a column and ``m + n
            + i * n + j`` for an entry. The sweeps for the sampling distributions are not counted,
            and mirror-prox draws nothing.

    Examples:
        >>> lower, upper = solve_game(torch.eye(4), y_domain="simplex").bracket
        >>> lower <= -0.5 <= upper
        True
    """

    x: Tensor
    y: Tensor
    bracket: tuple[float, float]
    gap: float


@inherits_docs(Loop)
def solve_game(
    A: Array | MatrixOracle,
    b: Array | None = None,
    c: Array | None = None,
    *,
    y_domain: Literal["ball", "simplex"] = "ball",
    mu_x: float = 0.0,
    mu_y: float = 0.0,
    eps: float = 1e-3,
    method: Method | None = None,
    samples: int | None = None,
    mode: Mode | None = None,
    noise: NoiseHook | None = None,
    seed: int | None = None,
    max_queries: int = 10_000,
) -> GameResult:
    """Solve ``min_x max_y  y.T (A x + b) + c.T x + mu_x/2 |x|^2 - mu_y r(y)`` with ``|x| <= 1``.

    Work and results are float64, on the device of ``A``.

    Args:
        A: the (m, n) payoff matrix: a tensor or an array, dense or sparse, or a ``MatrixOracle``.
        b: a linear term of length m. Zero by default.
        c: a linear term of length n. On two balls with neither term, the answer is x = y = 0.
        y_domain: ``"ball"`` for ``|y| <= 1`` and ``r(y) = |y|^2 / 2``, or ``"simplex"`` for
            probability vectors and ``r(y) = sum(y log y)``.
        mu_x: the non-negative weight of the regulariser of x.
        mu_y: that of y.
        eps: the duality gap to stop at, in the units of the payoff.
        method: ``"variance_reduced"`` samples the matrix. ``"mirror_prox"`` uses products alone,
            and ignores ``samples``, ``mode`` and ``noise``. By default the one expected to be
            faster; but giving any of those three, or an oracle, selects the first.
        samples: the size of a draw. On the ball, that many rows and as many columns (160 by
            default); on the simplex, that many entries of each row (100).
        mode: ``"reuse"``, the default, draws once. ``"noisy"`` draws for every sub-problem; so does
            ``"standard"``, which ignores ``noise``.
        noise: perturbs each sampled solution. It sees x followed by y, or by log y on the simplex.
        max_queries: the most full queries to make. Running out gives a ``RuntimeWarning`` and
            ``converged=False``.

    Examples:
        >>> solve_game(torch.eye(2), b=torch.tensor([0.5, 0.5]), eps=1e-4).x.round(decimals=2)
        tensor([-0.5000, -0.5000], dtype=torch.float64)
    """
    check_choice("y_domain", y_domain, ("ball", "simplex"))
    check_tolerance("eps", eps)
    check_number("mu_x", mu_x)
    check_number("mu_y", mu_y)
    matrix = CountedMatrix(A)
    if method is None:
        sampling = any(option is not None for option in (samples, mode, noise))
        method = "variance_reduced" if sampling else faster_method(matrix, y_domain)
    mode = "reuse" if mode is None else mode
    solver = ProxMethod(method, samples, mode, noise, seed, max_queries, matrix.queries)
    minimiser = Ball(_linear_term("c", c, matrix.width, matrix.device), float(mu_x))
    domain = Ball if y_domain == "ball" else Simplex
    maximiser = domain(-_linear_term("b", b, matrix.height, matrix.device), float(mu_y))
    for best in solver.brackets(Game(matrix, minimiser, maximiser)):
        if best.gap <= eps:
            break
    else:
        warn_unconverged("gap", best.gap, "eps", eps, solver.queries)
    bracket = best.lower, best.upper
    converged = bool(best.gap <= eps)
    return GameResult(converged, solver.queries, best.x.clone(), best.y.clone(), bracket, best.gap)


def _linear_term(name: str, value: Array | None, size: int, device: torch.device) -> Tensor:
    if value is None:
        return torch.zeros(size, dtype=torch.float64, device=device)
    term = as_shaped(name, value, (size,), device)
    check_magnitude(name, float(term.abs().max()))
    return term
