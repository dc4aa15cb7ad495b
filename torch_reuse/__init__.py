"""Exact, tuning-free linear probes and GLMs in few passes over the data."""

from torch_reuse._data.arrays import ArrayDataset
from torch_reuse._data.batch import Batch
from torch_reuse._optimizer import ReuseCatalyst
from torch_reuse._path import PathResult, regularization_path
from torch_reuse.framework import GridNoise, UniformNoise
from torch_reuse.framework._result import ConvergenceWarning, Result, Status

__all__ = [
    "ArrayDataset",
    "Batch",
    "ConvergenceWarning",
    "GridNoise",
    "PathResult",
    "Result",
    "ReuseCatalyst",
    "Status",
    "UniformNoise",
    "regularization_path",
]
