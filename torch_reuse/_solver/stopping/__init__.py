"""When a fit has converged."""
