"""What a solver asks of a pass over the data, and what it gets back."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torch_reuse._data.matrices.gram import Border

# What a pass gathers: nothing, for a solver that holds all the rows; or the gradient; or also the
# columns' moments.
NOTHING, GRADIENT, MOMENTS = range(-1, 2)

Sums = dict[str, Tensor]


@dataclass(frozen=True)
class Newton:
    """Asks a pass over a linear model for its Hessian, or for the duality gap of a step.

    Attributes:
        whole: for all parameters, and not the bias alone.
        earlier: steps whose saturated entries count as linear (``duality.py``).
        step: the step to test, or None to gather the Hessian.
        design: also factor the features themselves.
        halfway: linearise each row's loss halfway to its target, as IRLS begins.
    """

    whole: bool = True
    earlier: tuple[Tensor, ...] = ()
    step: Tensor | None = None
    design: bool = False
    halfway: bool = False


@dataclass(frozen=True)
class SecondOrder:
    """The answer to :class:`Newton`.

    Attributes:
        gradient: of the loss, with the rows' dual values as their residuals.
        magnitude: the same sums of absolute values, which set their rounding errors.
        saturated: how many entries the step saturated.
        gap, infimum: the rows' Fenchel-Young gap, and a lower bound on the loss.
        root, design: square roots of the Hessian's blocks, and of the features' Gram matrix.
        borders, design_borders: the sparse columns' part of each block, which the roots leave out.
    """

    gradient: Tensor
    magnitude: Tensor
    saturated: int
    gap: float
    infimum: float
    root: Tensor | None
    design: Tensor | None
    borders: tuple[Border, ...] = ()
    design_borders: tuple[Border, ...] = ()


@dataclass(frozen=True)
class Gather:
    """Asks a pass over a linear model for a Gram matrix of each output (``grams.py``).

    Attributes:
        mixtures: of a softmax's classes, one a row. Each gets a matrix too, after the outputs.
        levels: for each matrix, the curvature from which a row is sure to be kept.
        centres: for each matrix, about the columns' means, so that large ones cost no precision.
    """

    mixtures: Tensor
    levels: Tensor
    centres: Tensor


@dataclass(frozen=True)
class Grams:
    """The answer to :class:`Gather`: each matrix's curvature, and the columns' moments under it.

    Attributes:
        packed: the second moments, about the centres.
        offsets: of the means from the centres.
    """

    request: Gather
    total: Tensor
    packed: Tensor
    offsets: Tensor


@dataclass(frozen=True)
class Request:
    """What the next pass should compute.

    Attributes:
        point: the parameters.
        detail: NOTHING, GRADIENT or MOMENTS.
        precise: compute in float64 even if the data is narrower.
        constant: also evaluate the loss at this output, the same for every row.
        shift: subtracted from the features first, so that large means cost no precision.
        draw: the solver will start a new sub-problem after this pass.
        reach: set aside the rows that go beyond these sizes of the columns (``far_rows.py``).
        parts: what to compute in its place, each for some of the outputs.
        outputs: those of a part. Its point holds their parameters alone.
        by_output: a part keeps its outputs' losses apart.
    """

    point: Tensor
    detail: int = GRADIENT
    precise: bool = False
    constant: Tensor | None = None
    shift: Tensor | None = None
    draw: bool = True
    newton: Newton | None = None
    gather: Gather | None = None
    reach: Tensor | None = None
    parts: tuple[Request, ...] = ()
    outputs: Tensor | None = None
    by_output: bool = False


@dataclass(frozen=True)
class Moments:
    """Each output's exact curvature: its total, and the columns' means and spreads under it."""

    total: Tensor
    mean: Tensor
    spread: Tensor


@dataclass(frozen=True)
class Evaluation:
    """The loss, without any penalty, over all the data.

    Attributes:
        rounding: about the rounding error of ``loss``.
        divisor: turns sums over rows into the objective's scale.
        at_constant: the loss, gradient and diagonal curvature at the requested constant output.
        far_rows: a table of those that were set aside, or None if they were too many.
        parts: the answers to the request's parts.
        by_output: five rows, with each output's ``loss``, ``rounding``, loss at the constant and,
            if the request has ``draw``, its mean target and total weight.
    """

    loss: float
    rounding: float
    gradient: Tensor
    divisor: float
    moments: Moments | None = None
    at_constant: tuple[float, Tensor, Tensor] | None = None
    second_order: SecondOrder | None = None
    grams: Grams | None = None
    far_rows: Tensor | None = None
    parts: tuple[Evaluation, ...] = ()
    by_output: Tensor | None = None
