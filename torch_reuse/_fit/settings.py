"""A fit's options, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import get_args

from torch_reuse._checks import check_count, check_number
from torch_reuse._data.store import Where
from torch_reuse._fit.sampler import Sampling
from torch_reuse._solver.choice import Acceleration
from torch_reuse.framework import Mode, NoiseHook


@dataclass(frozen=True)
class PaperSettings:
    prox: float | None
    smoothness: float | None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        for name in ("prox", "smoothness"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), positive=True)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    cache_size: int | None = None
    mode: Mode = "reuse"
    sampling: Sampling = "uniform"
    noise: NoiseHook | None = None
    seed: int | None = None
    acceleration: Acceleration = "quasi_newton"
    inner_steps: int | None = None
    paper: PaperSettings | None = None
    certify: bool | None = None
    feature_store: Where = True
    resident_bytes: float | None = None
    standardize: bool = False

    @property
    def leaves_solver_open(self) -> bool:
        """Whether every option that only APP has is at its default."""
        chosen = self.paper, self.noise, self.cache_size, self.inner_steps
        usual = (self.mode, self.sampling, self.acceleration) == (
            "reuse",
            "uniform",
            "quasi_newton",
        )
        return usual and all(option is None for option in chosen)

    def __post_init__(self) -> None:
        if check_number("tol", self.tol) >= 1:
            raise ValueError(f"tol is a relative gap and must be below 1; got {self.tol!r}")
        if self.resident_bytes is not None:
            check_number("resident_bytes", self.resident_bytes)
        if self.standardize not in (True, False):
            raise ValueError(f"standardize must be True or False; got {self.standardize!r}")
        if self.certify not in (None, True, False):
            raise ValueError(f"certify must be True, False or None; got {self.certify!r}")
        for name in ("cache_size", "inner_steps"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name, choices in (("sampling", Sampling), ("acceleration", Acceleration)):
            if getattr(self, name) not in get_args(choices):
                raise ValueError(
                    f"{name} must be one of {get_args(choices)}, got {getattr(self, name)!r}"
                )
