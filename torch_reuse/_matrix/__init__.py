"""What the applications share: checked input, counted access to a matrix, and results."""

from torch_reuse._matrix.counted import CountedMatrix
from torch_reuse._matrix.inputs import (
    Array,
    as_dense,
    as_shaped,
    check_choice,
    check_magnitude,
    check_tolerance,
)
from torch_reuse._matrix.oracle import MatrixOracle
from torch_reuse._matrix.results import ROUNDING, Counted, warn_unconverged
from torch_reuse._matrix.rows import Rows, draw

__all__ = [
    "ROUNDING",
    "Array",
    "Counted",
    "CountedMatrix",
    "MatrixOracle",
    "Rows",
    "as_dense",
    "as_shaped",
    "check_choice",
    "check_magnitude",
    "check_tolerance",
    "draw",
    "warn_unconverged",
]
