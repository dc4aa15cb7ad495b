"""The matrix that stands in for the Hessian."""
