"""A problem of your own on the meta-algorithm: least squares by Newton steps on a sketch."""

import torch

from torch_reuse.framework import Queries, UniformNoise, run_outer

torch.manual_seed(0)
A = torch.randn(50_000, 20, dtype=torch.float64) * torch.logspace(0, -2, 20)
b = A.sum(1) + torch.randn(len(A))
exact = torch.linalg.lstsq(A, b).solution


def solve(mode):
    queries = Queries()

    def sampler(generator):  # it never sees the iterate, so its sample can be reused
        rows = torch.randint(len(A), (1000,), generator=generator)
        queries.count_samples(rows)
        return A[rows].T @ A[rows] / len(rows)

    def sub_solver(x, hessian):
        queries.count_full()
        return x - torch.linalg.solve(hessian, A.T @ (A @ x - b) / len(A))

    start, noise = torch.zeros_like(exact), UniformNoise(1e-9)
    return run_outer(start, sub_solver, sampler, steps=20, mode=mode, noise=noise, queries=queries)


for mode in ("standard", "noisy", "reuse"):
    result = solve(mode)
    print(f"{mode:8}  error {(result.output - exact).abs().max():.0e}  {result.queries}")
