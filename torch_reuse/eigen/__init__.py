"""The top eigenvector of ``A.T @ A`` in few products, with the help of sampled rows."""

from torch_reuse._matrix import MatrixOracle
from torch_reuse.eigen._solve import EigenResult, top_eigenvector

__all__ = ["EigenResult", "MatrixOracle", "top_eigenvector"]
