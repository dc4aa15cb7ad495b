"""Products with rows of a few numbers and a few codes, summed in float64.

A code is the index of the feature that is 1. Arrays indexed by codes have one spare entry at the
end, for the code that means "none". Codes are made unsigned, which spares numba a check of each.

Throughout, ``x`` is the numbers, the codes, and a shift to subtract from the numbers. Weights and
sums hold an entry for each numeric column, then one for each code.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torch_reuse._kernels.fused import Job, loss_step
from torch_reuse._kernels.jit import compiled, part
from torch_reuse._kernels.threads import add_up, run_tasks, split_rows

# The rows' predictors and derivatives then stay in the first-level cache.
_BLOCK_ROWS = 256


@part
def _margins(numbers: Any, codes: Any, shift: Any, w: Any, out: Any) -> None:
    effects = w[len(shift) :]
    for i in range(len(codes)):
        total = 0.0
        for j in range(len(shift)):
            total += (numbers[i, j] - shift[j]) * w[j]
        for j in range(codes.shape[1]):
            total += effects[np.uintp(codes[i, j])]
        out[i] = total


@part
def _correlate(numbers: Any, codes: Any, shift: Any, r: Any, sums: Any, squares: Any) -> None:
    """Unless ``squares`` is empty, it gets the sums of the numbers' squares."""
    effects = sums[len(shift) :]
    for i in range(len(codes)):
        factor = r[i]
        for j in range(len(shift)):
            sums[j] += (numbers[i, j] - shift[j]) * factor
        for j in range(len(squares)):
            squares[j] += (numbers[i, j] - shift[j]) ** 2 * factor
        for j in range(codes.shape[1]):
            effects[np.uintp(codes[i, j])] += factor


@compiled
def _margins_kernel(x: Any, w: Any, out: Any, first: int) -> None:
    """``out[k, first:] = x @ w[k]``."""
    for k in range(len(w)):
        _margins(*x, w[k], out[k, first:])


@compiled
def _correlate_kernel(x: Any, r: Any, first: int, sums: Any, squares: Any) -> None:
    """``sums[k] += r[k, first:] @ x``."""
    for k in range(len(r)):
        _correlate(*x, r[k, first:], sums[k], squares[k])


@compiled
def _fused_kernel(x: Any, w: Any, step: Any, sums: Any, squares: Any) -> None:
    """``sums[0]`` gets the gradient, and any ``sums[1]`` the columns under the curvature."""
    numbers, codes, shift = x
    block = np.zeros((3, len(w), _BLOCK_ROWS))
    for first in range(0, len(codes), _BLOCK_ROWS):
        rows = numbers[first : first + _BLOCK_ROWS], codes[first : first + _BLOCK_ROWS], shift
        for k in range(len(w)):
            _margins(*rows, w[k], block[2, k])
        loss_step(step, first, len(rows[1]), block)
        for level in range(len(sums)):
            for k in range(len(w)):
                _correlate(*rows, block[level, k], sums[level, k], squares[k, : level * len(shift)])


@compiled
def _pairs_kernel(codes: Any, weights: Any, pairs: Any) -> None:
    """Add each row's weight to its pairs of codes, once a pair."""
    for i in range(len(codes)):
        weight = weights[i]
        for j in range(codes.shape[1]):
            code = np.uintp(codes[i, j])
            for other in range(j + 1):
                pairs[code, np.uintp(codes[i, other])] += weight


class Arrays(NamedTuple):
    """Contiguous rows, whose numeric columns are the features ``places``. Runs the kernels."""

    numbers: np.ndarray
    codes: np.ndarray
    places: np.ndarray
    width: int

    def margins(self, w: np.ndarray) -> np.ndarray:
        """``w @ self.T``."""
        packed, spans = self._pack(w), self._split(len(w))
        out = np.empty((len(w), len(self.codes)))
        run_tasks(
            lambda i: _margins_kernel(self._x(spans[i]), packed, out, spans[i].start), len(spans)
        )
        return out

    def correlate(self, r: np.ndarray, squared: bool) -> np.ndarray:
        """``r @ self``, or the same with the entries of ``self`` squared."""
        r, spans = np.ascontiguousarray(r), self._split(len(r))
        sums = self._zeros(len(spans), len(r))
        squares = np.zeros((len(spans), len(r), len(self.places) * squared))
        run_tasks(
            lambda i: _correlate_kernel(self._x(spans[i]), r, spans[i].start, sums[i], squares[i]),
            len(spans),
        )
        total = add_up(sums)
        return self._unpack(total, add_up(squares) if squared else total)

    def fused_pass(self, job: Job) -> tuple[np.ndarray, np.ndarray]:
        packed, outputs = self._pack(job.weights.numpy()), len(job.weights)
        shift = None if job.shift is None else job.shift.double().numpy()[self.places]

        def kernel(span: slice, step: Any, vectors: np.ndarray) -> None:
            sums = self._zeros(min(job.depth, 2), outputs)
            squares = np.zeros((outputs, len(self.places)))
            _fused_kernel(self._x(span, shift), packed, step, sums, squares)
            vectors[:2] = self._unpack(sums, sums)
            if job.depth > 1:  # a level's column is its own square
                vectors[2] = self._unpack(sums[1], squares)

        return job.run(kernel, self._split(outputs), _BLOCK_ROWS)

    def pairs(self, weights: np.ndarray) -> np.ndarray:
        side, weights = self.width + 1, np.ascontiguousarray(weights)
        # Each task needs a matrix of its own, which must cost less than its rows.
        spans = self._split(self.codes.shape[1]) if side**2 < self.codes.size else [slice(None)]
        pairs = np.zeros((len(spans), side, side))
        run_tasks(
            lambda i: _pairs_kernel(self.codes[spans[i]], weights[spans[i]], pairs[i]), len(spans)
        )
        return add_up(pairs)

    def _split(self, products: int) -> list[slice]:
        return split_rows(len(self.codes), (len(self.places) + self.codes.shape[1]) * products, 1)

    def _x(self, span: slice, shift: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        shift = np.zeros(len(self.places)) if shift is None else shift
        return self.numbers[span], self.codes[span], shift

    def _zeros(self, *shape: int) -> np.ndarray:
        return np.zeros((*shape, len(self.places) + self.width + 1))

    def _pack(self, w: np.ndarray) -> np.ndarray:
        packed, count = self._zeros(len(w)), len(self.places)
        packed[:, :count], packed[:, count:-1] = w[:, self.places], w
        return packed

    def _unpack(self, by_code: np.ndarray, numeric: np.ndarray) -> np.ndarray:
        out = by_code[..., len(self.places) : -1].copy()
        out[..., self.places] = numeric[..., : len(self.places)]
        return out
