"""Exact, tuning-free linear probes and GLMs in few passes over the data."""

from torch_reuse._data.arrays import ArrayDataset
from torch_reuse._data.batch import Batch
from torch_reuse._docstrings import inherits_docs as _inherits_docs
from torch_reuse._objective.structure import PerformanceWarning
from torch_reuse._optimizer import ReuseCatalyst
from torch_reuse._path import PathResult, regularization_path
from torch_reuse.framework import GridNoise, UniformNoise
from torch_reuse.framework._result import ConvergenceWarning, Result, Status

__version__ = "0.3.0"

__all__ = [
    "ArrayDataset",
    "Batch",
    "ConvergenceWarning",
    "GridNoise",
    "PathResult",
    "PerformanceWarning",
    "Result",
    "ReuseCatalyst",
    "Status",
    "UniformNoise",
    "regularization_path",
]

# Pickles name a class by its module, and only this one is sure to stay.
ArrayDataset.__module__ = Batch.__module__ = __name__

_inherits_docs(ReuseCatalyst)(regularization_path)
