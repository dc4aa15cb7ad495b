"""Turns a user's loader into a source of passes and sampled rows."""

from torch_reuse._data.sources.kinds import Source
from torch_reuse._data.sources.loaders import open_source

__all__ = ["Source", "open_source"]
