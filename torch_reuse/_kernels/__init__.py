"""Compiled CPU kernels. Each has a plain torch counterpart that other devices take."""
