"""The public entry to the top eigenvector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torch_reuse._matrix import (
    ROUNDING,
    Array,
    Counted,
    Matrix,
    MatrixOracle,
    check_choice,
    check_count,
    check_number,
    warn_unconverged,
)
from torch_reuse.eigen._davidson import davidson
from torch_reuse.eigen._gram import Gram
from torch_reuse.eigen._shift_invert import shift_invert
from torch_reuse.framework import Loop, Mode
from torch_reuse.framework._noise import NoiseHook

_METHODS = {"davidson": davidson, "shift_invert": shift_invert}


@dataclass(frozen=True)
class EigenResult(Counted):
    """The outcome of :func:`top_eigenvector`.

    Attributes:
        vector: a unit vector whose largest entry by magnitude is positive.
        value: its Rayleigh quotient, which is at most the top eigenvalue.
        residual: ``|A.T A vector - value * vector| / value``.
        converged: whether ``residual <= tol``.
    """

    vector: Tensor
    value: float
    residual: float


def top_eigenvector(
    A: Array | MatrixOracle,
    *,
    tol: float = 1e-6,
    method: Literal["davidson", "shift_invert"] = "davidson",
    samples: int | None = None,
    mode: Mode = "reuse",
    noise: NoiseHook | None = None,
    seed: int | None = None,
    max_queries: int = 10_000,
) -> EigenResult:
    """Find the top eigenvector of ``A.T @ A``, which is A's first right singular vector.

    The residual proves that *an* eigenvalue lies within ``tol * value`` of ``value``. That it is
    the top one rests, as in Lanczos, on the random start, so keep ``tol`` well below the relative
    gap that you need to resolve.

    Args:
        A: an (m, n) matrix. It is not centred.
        tol: the relative residual to stop at.
        method: ``"davidson"`` preconditions with the sampled rows; ``"shift_invert"`` is the
            paper's method and takes more products.
        samples: the rows in a draw. By default a tenth of m, at least 400 and at most 4000, or at
            most 1000 if n is above 1000.
        mode, noise, seed: as in :class:`torch_reuse.framework.Loop`.
        max_queries: the most products with ``A.T @ A`` to make. Running out warns.
    """
    check_choice("method", method, tuple(_METHODS))
    check_number("tol", tol, below=1)
    check_count("max_queries", max_queries)
    matrix = Matrix(A)
    matrix.require("rows")
    if samples is None:
        # The sketch's decomposition is cubic in the smaller of its two sides.
        samples = min(max(matrix.height // 10, 400), 4000 if matrix.width <= 1000 else 1000)
    check_count("samples", samples)
    gram = Gram(matrix, samples)
    loop = Loop(gram.sketch, mode=mode, noise=noise, seed=seed, queries=matrix.queries)
    if gram.trace == 0:
        return EigenResult(
            True, loop.queries, _signed(gram.random_vector(loop.generator)), 0.0, 0.0
        )

    best, highest = None, 0.0
    for candidate in _METHODS[method](gram, loop):
        highest = max(highest, candidate.value)
        # An eigenpair below a Rayleigh quotient that was already seen cannot be the top one.
        settled = candidate.residual <= tol and candidate.value * (1 + tol) >= highest
        if best is None or settled or candidate.value >= highest * (1 - ROUNDING):
            best = candidate
        if settled or loop.queries.full >= max_queries:
            break
    assert best is not None
    if not settled:
        warn_unconverged("residual", best.residual, "tol", tol, loop.queries)
    value = best.value * gram.trace
    return EigenResult(bool(settled), loop.queries, _signed(best.vector), value, best.residual)


def _signed(vector: Tensor) -> Tensor:
    return vector * vector[vector.abs().argmax()].sign()
