"""Fixtures that choose the solver and the device. ``pytest -m cuda`` selects a real device."""

import os
import sys

import numpy as np
import pytest
import torch
from simulated_cuda import simulate

from torch_reuse._fit.settings import Settings
from torch_reuse._solver.choice import Solvers

_REAL = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")]

if np.__version__ < "1.26.1":  # the stored pickles name modules as NumPy 2 does
    for _name in ("", "._multiarray_umath", ".multiarray", ".numeric"):
        sys.modules[f"numpy._core{_name}"] = sys.modules[f"numpy.core{_name}"]


def pytest_configure(config):
    """Parallel workers inherit one thread each, since more would crowd each other out."""
    if config.getoption("numprocesses", None):
        for pool in ("OMP", "MKL", "OPENBLAS", "NUMBA"):  # a peer's numba resizes torch's pool
            os.environ[f"{pool}_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    """Drops lean cases that would repeat others: with APP's options, or with no weight decay.

    Hard data meets the lean solvers only as large data, whose float32 arithmetic is the harder.
    """

    def repeats(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if isinstance(options := given.get("options"), dict):
            given = given | options
        by_app = given.get("l2") == 0 or any(given.get(name) for name in ("cache_size", "mode"))
        small = given.get("arithmetic") == "as small data"
        return given.get("each_solver") == "lean" and (by_app or small)

    items[:] = [item for item in items if not repeats(item)]


@pytest.fixture
def begun(monkeypatch):
    """The names of the solvers that this test's fits began with."""
    names, first = set(), Solvers.first

    def recording(solvers):
        names.add((solver := first(solvers)).name)
        return solver

    monkeypatch.setattr(Solvers, "first", recording)
    return names


@pytest.fixture
def app(monkeypatch, begun):
    """Small data is solved as large data is, by passes."""
    monkeypatch.setattr(Settings, "leaves_solver_open", False)
    yield
    assert begun <= {"app", "newton"}


@pytest.fixture(scope="module")
def lean_tests():
    """Fails a module in which APP took over every test that was meant for the lean solvers."""
    ran = []
    yield ran
    assert len(ran) < 20 or any(ran)


@pytest.fixture(params=["lean", "app"])
def each_solver(request, begun, lean_tests):
    """Runs the test under the solver that small data gets, and again under APP."""
    if request.param == "app":
        request.getfixturevalue("app")
    yield request.param
    if request.param == "lean":
        lean_tests.append(bool(begun & {"in_memory", "ridge"}))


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
