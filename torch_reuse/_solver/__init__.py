"""The finite-sum solvers and their parts. Private."""
