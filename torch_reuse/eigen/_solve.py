"""The public entry to the top eigenvector."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torch_reuse._checks import check_count
from torch_reuse._docstrings import inherits_docs
from torch_reuse._matrix import (
    ROUNDING,
    Array,
    Counted,
    CountedMatrix,
    MatrixOracle,
    check_choice,
    check_tolerance,
    warn_unconverged,
)
from torch_reuse.eigen._davidson import davidson
from torch_reuse.eigen._gram import Candidate, Gram, Sketch
from torch_reuse.eigen._shift_invert import shift_invert
from torch_reuse.framework import Loop, Mode
from torch_reuse.framework._noise import NoiseHook

# A residual of tol would pass the second eigenvector in one run in a hundred, at a gap of 100 tol.
_SAFETY = 100


@inherits_docs()
@dataclass(frozen=True)
class EigenResult(Counted):
    """The outcome of ``top_eigenvector``.

    Attributes:
        vector: a unit vector whose largest entry by magnitude is positive.
        value: its Rayleigh quotient, which is at most the top eigenvalue.
        residual: ``|A.T A vector - value * vector| / value``.
        converged: whether ``residual <= tol``, with room to have shown any higher eigenvalue.

    Examples:
        >>> top_eigenvector(torch.ones(10, 4)).vector
        tensor([0.5000, 0.5000, 0.5000, 0.5000], dtype=torch.float64)
    """

    vector: Tensor
    value: float
    residual: float


@inherits_docs(Loop)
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
    the top one rests, as in Lanczos, on the random start. The run goes on past ``tol`` until the
    chance of having missed an eigenvalue at a relative gap g is about ``tol / (100 * g)``. Work and
    results are float64, on the device of ``A``.

    Args:
        A: an (m, n) tensor or array, dense or sparse, or a ``MatrixOracle`` with ``rows``. It is
            not centred. One sweep for the rows' norms is not counted as a query.
        tol: the largest relative residual to accept.
        method: ``"davidson"`` preconditions with the sampled rows; ``"shift_invert"`` is the
            paper's method and takes more products.
        samples: the rows in a draw, by squared norm. By default a tenth of m, at least 400 and at
            most 4000, or 1000 if n is above 1000. For a sparse matrix, m is its entries over n.
        max_queries: the most products with ``A.T @ A`` to make. Running out gives a
            ``RuntimeWarning`` and ``converged=False``.

    Examples:
        >>> round(top_eigenvector(torch.diag(torch.tensor([1.0, 3, 2])), seed=0).value, 6)
        9.0
    """
    check_choice("method", method, ("davidson", "shift_invert"))
    check_tolerance("tol", tol, below=1)
    check_count("max_queries", max_queries)
    matrix = CountedMatrix(A)
    matrix.require("rows")
    if samples is None:
        # The sketch's decomposition is cubic in the smaller of its two sides.
        tenth = int(matrix.height * matrix.stored_per_row / matrix.width) // 10
        samples = min(max(tenth, 400), 4000 if matrix.width <= 1000 else 1000)
    check_count("samples", samples)
    gram = Gram(matrix, samples)
    loop = Loop(gram.sketch, mode=mode, noise=noise, seed=seed, queries=matrix.queries)
    start = gram.random_vector(loop.generator)
    if gram.trace == 0:
        return EigenResult(True, loop.queries, _signed(start), 0.0, 0.0)

    best, highest = None, 0.0
    for candidate in _candidates(method, gram, loop, start, tol):
        highest = max(highest, candidate.value)
        target = min(tol, max(tol / _safety(candidate, start), candidate.floor))
        # An eigenpair below a Rayleigh quotient that was already seen cannot be the top one.
        settled = candidate.residual <= target and candidate.value * (1 + tol) >= highest
        if best is None or settled or candidate.value >= highest * (1 - ROUNDING):
            best = candidate
        if settled or loop.queries.full >= max_queries:
            break
    assert best is not None
    if not settled:
        safety = _safety(best, start)
        measure = f"residual, times a safety factor of {safety:.0f},"
        warn_unconverged(measure, safety * best.residual, "tol", tol, loop.queries)
    value = best.value * gram.trace
    return EigenResult(bool(settled), loop.queries, _signed(best.vector), value, best.residual)


def _candidates(
    method: str, gram: Gram, loop: Loop[Sketch], start: Tensor, tol: float
) -> Iterator[Candidate]:
    """One candidate a product. Davidson goes on from ``tol``, since noise cannot hold it back."""
    if method == "davidson":
        # The sketch's own top eigenvector may be exactly a lower one of the matrix, and would pass
        # any residual test. A filtered random vector keeps every direction that could be the top.
        start = loop.sample().near_top(start)
    else:
        for candidate in shift_invert(gram, loop, start):
            yield candidate
            if candidate.residual <= tol:
                break
        start = candidate.vector
    yield from davidson(gram, loop, start)


def _safety(candidate: Candidate, start: Tensor) -> float:
    """How far below ``tol`` the residual must be to show that no higher eigenvalue is hidden.

    An eigenvector at a relative gap g adds g times its share of the candidate to the residual.
    That share is at least its part of the start over the candidate's part. The first is about
    ``1 / sqrt(n)``; the second is as large as 1 when the spectrum is flat.
    """
    part = abs(float(candidate.vector @ start))
    return _SAFETY * max(1.0, part * math.sqrt(len(start)))


def _signed(vector: Tensor) -> Tensor:
    return vector * vector[vector.abs().argmax()].sign()
