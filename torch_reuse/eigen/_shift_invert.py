"""Inverse iteration whose linear systems are solved by accelerated proximal point and SVRG.

Iterates are stacks of a vector and its product with the Gram matrix. Momentum is linear, so it
moves both, and a sub-problem costs one product.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_reuse._matrix import ROUNDING, Rows
from torch_reuse._solver.steps.extrapolation import Momentum
from torch_reuse._solver.steps.svrg import svrg_steps
from torch_reuse.eigen._gram import Candidate, Gram, Sketch
from torch_reuse.framework import Loop

_SYSTEM_PROGRESS = 0.1
_SLOW_PROGRESS = 0.3
_DIVERGENCE = 100


def shift_invert(gram: Gram, loop: Loop[Sketch], start: Tensor) -> Iterator[Candidate]:
    """Yield an iterate after every product. The shift is found on the way, with no known gap."""
    sketch = loop.sample()
    sketch_top, least_prox = sketch.top_value, 2 * sketch.error
    shift = sketch_top + least_prox
    iterate = torch.stack([start, gram.times(start)])
    current = Candidate.of(*iterate)
    yield current
    highest, convexity = current.value, least_prox
    while True:
        if highest >= shift:
            shift = highest + 4 * convexity
        convexity = max((shift - highest) / 2, ROUNDING * shift)
        momentum = Momentum(convexity, max(least_prox, 2 * convexity))
        # Scaled so that the solution stays near unit length, where noise has a fixed meaning.
        target = (shift - current.value) * iterate[0]
        previous, velocity = current, iterate
        first_error = float(_gradient(iterate, shift, target).norm())
        for _ in range(math.ceil(10 * math.sqrt(1 + momentum.prox / convexity))):
            centre = momentum.centre(iterate, velocity)
            gradient = _gradient(centre, shift, target)
            solution = loop.solve(partial(_epoch, centre[0], gradient, shift, momentum, sketch_top))
            iterate = torch.stack([solution, gram.times(solution)])
            velocity = momentum.advance(velocity, centre, iterate)
            current = Candidate.of(*iterate)
            yield current
            highest = max(highest, current.value)
            error = float(_gradient(iterate, shift, target).norm())
            if highest >= shift or error <= _SYSTEM_PROGRESS * first_error:
                break
            if error > _DIVERGENCE * first_error and current.value < previous.value:
                # The sample is too coarse for so weak a proximal term.
                least_prox = min(2 * momentum.prox, 1.0)
                break
        iterate = iterate / iterate[0].norm()
        if highest < shift and current.residual > _SLOW_PROGRESS * previous.residual:
            shift = max((shift + highest) / 2, min(shift, highest * (1 + current.residual)))


def _gradient(iterate: Tensor, shift: float, target: Tensor) -> Tensor:
    return shift * iterate[0] - iterate[1] - target


def _epoch(
    centre: Tensor, gradient: Tensor, shift: float, momentum: Momentum, top: float, sketch: Sketch
) -> Tensor:
    """One pass of SVRG over the sampled rows, on the sub-problem at ``centre``."""
    batches = sketch.batches
    curvature = shift + momentum.prox
    variance_limit = (momentum.prox + momentum.strong_convexity) * len(batches[-1]) / (2 * top)

    def difference(batch: Rows, point: Tensor) -> Tensor:
        move = point - centre
        return curvature * move - batch.combine(batch.times(move)) / len(batch)

    return svrg_steps(centre, gradient, difference, batches, min(1 / curvature, variance_limit))
