"""Matrix games on a ball and a ball, or on a ball and a simplex."""

from torch_reuse._matrix import MatrixOracle
from torch_reuse.games._solve import GameResult, solve_game

__all__ = ["GameResult", "MatrixOracle", "solve_game"]
