"""What a model does after its trained maps, as a function of their outputs alone."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torch_reuse._model.affine import Affine, NotAHead
from torch_reuse._model.tape import Slot, Step, Tape, call_like

# Only a division by an epsilon, as in normalising, gives a steeper slope.
_STEEPEST = 1e5
_REARRANGES = frozenset(
    {"cat", "concat", "concatenate", "stack", "hstack", "dstack", "column_stack"}
    | {"permute", "transpose", "movedim", "swapaxes", "t", "T", "mT"}
)


def leading_dimensions(shape: Sequence[int], rows: int) -> int | None:
    """How many of a shape's first dimensions it takes to number ``rows`` rows."""
    products = list(itertools.accumulate(shape, operator.mul))
    return products.index(rows) + 1 if rows in products else None


class Tail:
    """Replays the steps between the map's output and the model's, for any number of rows.

    It takes outputs of shape (rows, outputs), those of several maps side by side. Where the model
    had a sequence of tokens, the steps see sequences of one token, so that the dimensions that they
    name keep their meaning.
    """

    def __init__(
        self, tape: Tape, affines: Sequence[Affine], steps: Sequence[Step], output: Slot
    ) -> None:
        self._steps, self._exit = list(steps), output
        self._entries = [(affine.result, affine.channels_first) for affine in affines]
        self._outputs = [len(affine.matrix) for affine in affines]
        known = {affine.result for affine in affines}
        for step in steps:
            if not known.issuperset(step.reads):
                raise NotAHead(f"trained parameters are used again in {step.name}")
            known.update(step.results)
        self._shapes = {slot: tape[slot].shape for slot in known}
        self._reshapes = {step.results[0] for step in steps if tape.only_reshapes(step)}
        self.rows = tape[affines[0].result].numel() // self._outputs[0]
        self.computations = [step for step in steps if step.results[0] not in self._reshapes]

    def constants(self) -> list[Any]:
        leaves = (leaf for step in self.computations for leaf in (step.name, *step.leaves))
        return [leaf for leaf in leaves if not isinstance(leaf, Slot)]

    def same_as(self, other: Tail) -> bool:
        mine, theirs = self.constants(), other.constants()
        return len(mine) == len(theirs) and all(map(_same, mine, theirs))

    def _row_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        count = leading_dimensions(shape, self.rows)
        if count is None:
            raise NotAHead("the outputs of several rows or tokens are put together")
        return (-1, *[1] * (count - 1), *shape[count:])

    def __call__(self, z: Tensor) -> Tensor:
        return self._replay(z, by_row=True)

    def as_recorded(self, z: Tensor) -> Tensor:
        """The model's output, in its own shapes, had the recorded rows' maps given ``z``."""
        return self._replay(z, by_row=False)

    def _entry(self, z: Tensor, slot: Slot, channels_first: bool, by_row: bool) -> Tensor:
        shape = self._shapes[slot]
        if not channels_first:
            return z.reshape(self._row_shape(shape) if by_row else shape)
        if by_row:
            return z.reshape(*z.shape, *[1] * (len(shape) - 2))
        return z.reshape(shape[0], *shape[2:], -1).movedim(-1, 1)

    def _replay(self, z: Tensor, by_row: bool) -> Tensor:
        parts = z.split(self._outputs, 1) if self._outputs[1:] else [z]
        copies = any(step.in_place for step in self._steps)
        values = {
            slot: self._entry(part.clone() if copies else part, slot, channels_first, by_row)
            for part, (slot, channels_first) in zip(parts, self._entries, strict=True)
        }

        def resolve(leaf: Any) -> Any:
            if isinstance(leaf, Slot):
                return values[leaf]
            return leaf.detach() if isinstance(leaf, Tensor) else leaf

        for step in self._steps:
            if (slot := step.results[0]) in self._reshapes:
                shape = self._row_shape(self._shapes[slot]) if by_row else self._shapes[slot]
                values[slot] = values[step.reads[0]].reshape(shape)
            else:
                result = call_like(z, step.function, *tree_map(resolve, (step.args, step.kwargs)))
                tensors = (leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor))
                values.update(zip(step.results, tensors, strict=True))
        return values[self._exit]

    def as_order(self, like: Tensor) -> Tensor | None:
        """Which of the maps' outputs comes at each place, if they are only put together."""
        if not all(step.name in _REARRANGES for step in self.computations):
            return None
        places = torch.arange(sum(self._outputs), device=like.device).to(like)
        order = self(places[None]).flatten()
        joins_constants = any(isinstance(leaf, Tensor) for leaf in self.constants())
        return order.long() if order.sort().values.equal(places) and not joins_constants else None

    def check_by_row(self, z: Tensor) -> bool:
        """Make sure that rows can be taken one by one. Says if the output is channels first."""
        recorded, together = self.as_recorded(z), self(z)
        alone = torch.cat([self(z[:1]), self(z[1:])]) if len(z) > 1 else together
        if len(together) == len(z) and _close(together, alone):
            if _close(recorded, together):
                return False
            if recorded.ndim > 2 and _close(recorded.movedim(1, -1), together):
                return True
        raise NotAHead("the outputs of several rows or tokens are put together")

    def check_at_zero(self, z: Tensor) -> None:
        """A head's fit may restart from zero weights, so the tail must have a slope there."""
        with torch.enable_grad():
            zeros = torch.zeros_like(z, requires_grad=True)
            output = self(zeros)
            mixture = torch.arange(output.numel(), device=z.device).reshape(output.shape).sin()
            (slope,) = torch.autograd.grad(output, zeros, mixture.to(output))
        if not 0 < slope.abs().amax(0).min() < _STEEPEST:
            raise NotAHead("what follows the linear map is flat or not smooth at zero")


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second or torch.equal(first, second)
    return type(first) is type(second) and first == second


def _close(first: Tensor, second: Tensor) -> bool:
    return first.numel() == second.numel() and torch.allclose(
        first.reshape(-1), second.reshape(-1), rtol=1e-5, atol=1e-6, equal_nan=True
    )
