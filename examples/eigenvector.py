"""The first principal component of a matrix, centred on the fly through an oracle."""

import torch

from torch_reuse.eigen import MatrixOracle, top_eigenvector

torch.manual_seed(0)
X = 5 + torch.randn(20_000, 100, dtype=torch.float64) * 0.97 ** torch.arange(100)
mean = X.mean(0)
centred = MatrixOracle(
    X.shape,
    matvec=lambda v: X @ v - mean @ v,
    rmatvec=lambda u: u @ X - u.sum() * mean,
    rows=lambda indices: X[indices] - mean,
)

result = top_eigenvector(centred, seed=0)
print(f"variance {result.value / (len(X) - 1):.6f} from {result.full_queries} products")
print(f"exact    {torch.linalg.eigvalsh(X.T.cov())[-1]:.6f}")
