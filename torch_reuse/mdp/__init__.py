"""Certified solvers for Markov decision processes: policy iteration, or reused samples."""

from torch_reuse.mdp._results import AverageRewardResult, DiscountedResult
from torch_reuse.mdp._solve import solve_average_reward, solve_discounted

__all__ = ["AverageRewardResult", "DiscountedResult", "solve_average_reward", "solve_discounted"]
