"""A run that one process saves in the middle of an epoch, and another resumes."""

import numpy as np
import torch
from loop_tools import epoch, set_up
from reference import Case

EPOCHS, BATCHES = 3, 2

# Whole numbers and exact divisions, so that the rows are the same on every platform.
_codes = (np.arange(1, 1201).reshape(300, 4) ** 3 % 1009).astype(np.float32)
CASE = Case(
    _codes / 256 - 2, (_codes[:, :3].argmax(1) + (_codes[:, 3] > 800)) % 3, "softmax", 1e-3, True, 3
)


def start():
    return set_up(CASE, CASE.loader(), cache_size=40)


def write(path):
    model, loader, criterion, optimizer = start()
    epoch(model, list(loader) * EPOCHS + list(loader)[:BATCHES], criterion, optimizer)
    torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, path)


def resume(path):
    """Loads the run and finishes its epoch."""
    model, loader, criterion, optimizer = arguments = start()
    saved = torch.load(path, weights_only=True)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    epoch(model, list(loader)[BATCHES:], criterion, optimizer)
    return arguments
