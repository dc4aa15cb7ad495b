"""Davidson's method, preconditioned by the sampled rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_reuse.eigen._gram import Candidate, Gram, Sketch
from torch_reuse.framework import Loop

_LARGEST_BASIS = 64
_KEPT_AT_RESTART = 16


def davidson(gram: Gram, loop: Loop[Sketch], start: Tensor) -> Iterator[Candidate]:
    """Yield the best vector in a subspace grown from a unit ``start``, after every product."""
    # Rows are written in place: on a sparse matrix, copying the basis costs more than a product.
    basis, images = start.new_empty(2, _LARGEST_BASIS, len(start))
    projected = start.new_empty(_LARGEST_BASIS, _LARGEST_BASIS)
    size = 0
    direction: Tensor | None = start
    while direction is not None:
        basis[size], images[size] = direction, gram.times(direction)
        projected[size, :size] = images[:size] @ direction
        projected[: size + 1, size] = basis[: size + 1] @ images[size]
        size += 1
        small = projected[:size, :size]
        ritz = torch.linalg.eigh(small).eigenvectors.T
        vector, image = ritz[-1] @ basis[:size], ritz[-1] @ images[:size]
        # Exact products would make the projection symmetric.
        candidate = Candidate.of(vector, image, float((small - small.T).norm()))
        yield candidate
        if size == _LARGEST_BASIS:
            kept, size = ritz[-_KEPT_AT_RESTART:], _KEPT_AT_RESTART
            basis[:size], images[:size] = kept @ basis, kept @ images
            projected[:size, :size] = basis[:size] @ images[:size].T
        residual = image - candidate.value * vector
        if size == len(vector) or not residual.any():
            return
        direction = _outside(basis[:size], loop.solve(partial(Sketch.invert, vector=residual)))
        if direction is None:
            direction = _outside(basis[:size], residual)


def _outside(basis: Tensor, vector: Tensor) -> Tensor | None:
    """The unit part of a vector orthogonal to the basis, unless rounding is all that is left."""
    part = vector
    for _ in range(2):
        part = part - (basis @ part) @ basis
    return part / part.norm() if part.norm() > 1e-8 * vector.norm() else None
