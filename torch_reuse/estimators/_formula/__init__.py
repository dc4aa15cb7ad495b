"""Model formulas. formulaic parses them and supplies the transforms.

The encoding is done here, because it keeps categories as codes and its state as plain values.
"""

from torch_reuse.estimators._formula.design import Design

__all__ = ["Design"]
