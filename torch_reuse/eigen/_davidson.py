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


def davidson(gram: Gram, loop: Loop[Sketch]) -> Iterator[Candidate]:
    """Yield the best vector in a growing subspace after every product."""
    # The sketch's own top eigenvector may be exactly a lower one of the matrix, and would pass the
    # residual test at once. A filtered random vector keeps every direction that could be the top.
    start = loop.sample().near_top(gram.random_vector(loop.generator))
    basis, images = start[None], gram.times(start)[None]
    while True:
        ritz = torch.linalg.eigh(basis @ images.T).eigenvectors.T
        vector, image = ritz[-1] @ basis, ritz[-1] @ images
        candidate = Candidate.of(vector, image)
        yield candidate
        if len(basis) == _LARGEST_BASIS:
            basis, images = ritz[-_KEPT_AT_RESTART:] @ basis, ritz[-_KEPT_AT_RESTART:] @ images
        residual = image - candidate.value * vector
        if len(basis) == len(vector) or not residual.any():
            return
        direction = _outside(basis, loop.solve(partial(Sketch.invert, vector=residual)))
        if direction is None:
            direction = _outside(basis, residual)
        if direction is None:
            return
        basis = torch.cat([basis, direction[None]])
        images = torch.cat([images, gram.times(direction)[None]])


def _outside(basis: Tensor, vector: Tensor) -> Tensor | None:
    """The unit part of a vector orthogonal to the basis, unless rounding is all that is left."""
    part = vector
    for _ in range(2):
        part = part - (basis @ part) @ basis
    return part / part.norm() if part.norm() > 1e-8 * vector.norm() else None
