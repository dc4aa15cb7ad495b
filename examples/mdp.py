"""Steer a slow random walk on a circle towards its best-paid states."""

import torch

from torch_reuse.mdp import solve_average_reward, solve_discounted

position = torch.arange(200, dtype=torch.float64) / 200
drift = torch.tensor([-0.005, 0.0, 0.005], dtype=torch.float64)
distance = (position - position[:, None, None] - drift[:, None] + 0.5) % 1 - 0.5
P = torch.softmax(-0.5 * (distance / 0.02) ** 2, dim=-1)  # (states, actions, states)
r = torch.sin(2 * torch.pi * position)[:, None] - 10 * drift.abs()  # steering costs a little

for mode in ("standard", "reuse"):
    result = solve_discounted(P, r, 0.999, mode=mode, seed=0)
    print(
        f"{mode}: value {result.values[0]:.3f} at state 0, "
        f"{result.full_queries} products, {result.sample_queries} samples"
    )


def simulator(count: int, generator: torch.Generator) -> torch.Tensor:
    return torch.multinomial(P.flatten(0, 1), count, replacement=True, generator=generator)


# The matrix can stay behind a product and a simulator.
average = solve_average_reward(lambda v: P @ v, r, simulator=simulator, eps=1e-6, seed=0)
print(f"long-run reward {average.gain:.6f} a step, converged: {average.converged}")
