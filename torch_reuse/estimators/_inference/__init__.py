"""Standard errors, tables of coefficients and summaries for the estimators."""

from torch_reuse.estimators._inference.methods import Inference

__all__ = ["Inference"]
