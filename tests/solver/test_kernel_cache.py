"""Compiling and the disk cache never stop a fit, and never run an old formula."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching

from torch_reuse._kernels import jit

KERNEL = """
from torch_reuse._kernels import jit
from inlined_part import scale

@jit.compiled
def kernel(x):
    return scale(x)
"""
PART = "import numba\n\nscale = numba.njit(lambda x: {} * x)\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel as a new process would, from a folder that stands for the kernels'."""
    shutil.copy(jit.__file__, tmp_path)
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "outer_kernel.py").write_text(KERNEL)

    def load(factor):
        (tmp_path / "inlined_part.py").write_text(PART.format(factor))
        jit._digest.cache_clear()
        for name in ("inlined_part", "outer_kernel"):
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        return module.kernel

    yield load
    jit._digest.cache_clear()


def test_the_cache_follows_a_source_that_the_kernel_inlines(load):
    assert load(2)(1) == 2
    again = load(2)
    assert again(1) == 2 and again.stats.cache_hits
    assert load(3)(1) == 3


def test_a_cache_that_cannot_be_written_is_done_without(load, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert load(2)(1) == 2
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", full)
    assert load(3)(1) == 3


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_done_without(load, tmp_path, suffix):
    load(2)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert load(2)(1) == 2


def test_compiling_is_announced_once_and_only_on_a_terminal(load, capsys, monkeypatch):
    def said(factor):
        jit._announce.cache_clear()
        kernel = load(factor)
        kernel(1), kernel(1.0)
        return capsys.readouterr().err.count("compiling")

    assert said(2) == 0
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert (said(3), said(3)) == (1, 0)


def fit_in_new_process(setup, **variables):
    program = f"""
from reference import make_case
{setup}
for loss in ("logistic", "softmax"):
    case = make_case(loss, 10_000, 40)
    model, result = case.fit()
    assert result.converged and case.gap(model) < 2e-6
"""
    paths = os.pathsep.join(str(folder) for folder in list(Path(__file__).parents)[1:3])
    environment = {**os.environ, "PYTHONPATH": paths, **variables}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_large_fits_fall_back_to_torch_when_numba_is_turned_off():
    setup = "from torch_reuse import _kernels; _kernels._FEWEST_VALUES = 1"
    fit_in_new_process(setup, NUMBA_DISABLE_JIT="1")


def test_small_fits_compile_nothing(tmp_path):
    fit_in_new_process("", NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nb?"))
