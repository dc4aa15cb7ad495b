"""Fixtures for tests of CUDA code. ``pytest -m cuda`` selects those on a real device."""

import os

if "PYTEST_XDIST_WORKER" in os.environ:  # before torch starts threads that would crowd the others
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pytest
import torch
from simulated_cuda import simulate

_REAL = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")]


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
