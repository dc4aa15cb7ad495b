"""Whole jobs: many fits of the same rows, as a user would write them for us and for a peer."""

from jobs import job, many, sweeps, tables  # noqa: F401  (they fill JOBS)
from jobs.job import JOBS

__all__ = ["JOBS", "job"]
