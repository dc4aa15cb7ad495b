"""Many penalties on the same rows."""

from torch_reuse._path.api import PathResult, regularization_path

__all__ = ["PathResult", "regularization_path"]

# Pickles name a class by its module, and every release has had it here.
PathResult.__module__ = __name__
