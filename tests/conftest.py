"""Fixtures for tests of CUDA code. ``pytest -m cuda`` selects those on a real device."""

import os

import pytest
import torch
from simulated_cuda import simulate

_REAL = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")]


def pytest_configure(config):
    """Parallel workers inherit one thread each, since more would crowd each other out."""
    if config.getoption("numprocesses", None):
        for pool in ("OMP", "MKL", "OPENBLAS", "NUMBA"):  # a peer's numba resizes torch's pool
            os.environ[f"{pool}_NUM_THREADS"] = "1"


@pytest.fixture
def gpu():
    """Makes ``"cuda"`` the simulated device, and gives its counters."""
    with simulate() as machine:
        yield machine


@pytest.fixture(params=["simulated", pytest.param("real", marks=_REAL)])
def cuda(request):
    """Runs the test on the simulated device, and on a real one if there is one."""
    if request.param == "simulated":
        request.getfixturevalue("gpu")
    return torch.device("cuda", 0)
