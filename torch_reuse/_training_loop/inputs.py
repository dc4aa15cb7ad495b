"""Keeps the loop's inputs as they were, for a model that changes its own in place."""

from __future__ import annotations

import threading

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_reuse._model.call import Arguments


class InputGuard:
    """The first forward is given copies, and so are all others if that one wrote to them."""

    def __init__(self) -> None:
        self._copying = True
        self._open: dict[int, tuple[Arguments, Arguments]] = {}  # by thread, for DataParallel

    def before(self, given: Arguments) -> Arguments | None:
        """What the model should get, if not what it was given."""
        if not self._copying or torch.is_inference_mode_enabled():
            return None
        copies = tree_map_only(Tensor, Tensor.clone, given)
        self._open[threading.get_ident()] = given, copies
        return copies

    def after(self, seen: Arguments) -> Arguments:
        """What the loop gave, from what a forward hook sees."""
        given, copies = self._open.pop(threading.get_ident(), (seen, None))
        if copies is not None:
            self._copying = any(isinstance(x, Tensor) and x._version for x in tree_leaves(copies))
        return given
