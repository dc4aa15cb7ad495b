"""The paper's meta-algorithm, on which every solver in the package runs."""

from torch_reuse.framework._loop import Loop, Mode, OuterResult, Queries, run_outer
from torch_reuse.framework._noise import (
    GridNoise,
    NoiseHook,
    NoiseParameters,
    UniformNoise,
    noise_parameters,
)

__all__ = [
    "GridNoise",
    "Loop",
    "Mode",
    "NoiseHook",
    "NoiseParameters",
    "OuterResult",
    "Queries",
    "UniformNoise",
    "noise_parameters",
    "run_outer",
]
