"""Fit a linear model to the worst row: minimise the largest absolute error over the unit ball."""

import torch

from torch_reuse.games import solve_game

torch.manual_seed(0)
X = torch.randn(150, 8) @ torch.randn(8, 1000) / 100
target = X @ torch.randn(1000) / 10 + 0.01 * torch.randn(150)

# max |X w - target| is the largest entry of A w + b, so y picks a row and a sign.
A, b = torch.cat([X, -X]), torch.cat([-target, target])
for method in ("variance_reduced", "mirror_prox"):
    result = solve_game(A, b, y_domain="simplex", eps=2e-3, method=method, seed=0)
    print(
        f"{method}: worst error {result.bracket[1]:.4f}, at most {result.gap:.4f} above the best; "
        f"{result.full_queries} full queries, {result.sample_queries} samples"
    )
