"""A process that holds one version of torch_reuse, so that two versions can take turns."""

from __future__ import annotations

import importlib.util
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness.data import DATA_DIR

CHECKOUT = Path(__file__).resolve().parents[2]

# Every library's own switch, so that the peers lose AVX-512 too.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+f16c,+bmi,+bmi2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


def restart_with(environment: dict[str, str]) -> None:
    """Libraries read these variables as they load, which has already happened."""
    if not environment.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | environment)


def export(commit: str) -> Path:
    """The package at a commit. The folder is kept, and with it the compiled kernels."""
    git = ["git", "-C", str(CHECKOUT)]
    found = subprocess.run([*git, "rev-parse", "--verify", commit], capture_output=True, text=True)
    if found.returncode:
        raise SystemExit(f"{commit} is not a commit of {CHECKOUT}")
    folder = (DATA_DIR / "commits" / found.stdout.strip()).resolve()
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output([*git, "archive", folder.name, "torch_reuse"])
        unfinished = tempfile.mkdtemp(dir=folder.parent)
        subprocess.run(["tar", "-xC", unfinished], input=archive, check=True)
        os.rename(unfinished, folder)
    return folder


def _enter(root: Path, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    sys.path.insert(0, str(root))
    origin = Path(importlib.util.find_spec("torch_reuse").origin)
    if not origin.is_relative_to(root):
        raise ImportError(f"torch_reuse came from {origin}: import it inside functions only")


class Worker:
    """``worker(function, *arguments)`` runs there and waits. The process starts on first use."""

    def __init__(self, commit: str | None = None, **environment: str) -> None:
        self.commit, self.name = commit, commit or "checkout"
        arguments = export(commit) if commit else CHECKOUT, environment
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _enter, arguments)

    def __call__(self, function, *arguments):
        return self._pool.submit(function, *arguments).result()

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *_) -> None:
        self._pool.shutdown()
