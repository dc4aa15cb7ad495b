"""Blocks of feature rows: one class a storage, behind one interface."""

from torch_reuse._data.matrices.csr import CSR
from torch_reuse._data.matrices.dense import Dense, as_matrix
from torch_reuse._data.matrices.matrix import Matrix

__all__ = ["CSR", "Dense", "Matrix", "as_matrix"]
