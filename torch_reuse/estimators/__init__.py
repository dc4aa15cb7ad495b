"""scikit-learn estimators. They need the ``estimators`` extra."""

try:
    from sklearn.utils.validation import validate_data as _needs_version_1_6  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torch_reuse.estimators needs scikit-learn 1.6 or later. Install it with: "
        'pip install "scikit-learn>=1.6"'
    ) from error

from torch_reuse.estimators._classifier import ReuseClassifier
from torch_reuse.estimators._regressor import ReuseRegressor

__all__ = ["ReuseClassifier", "ReuseRegressor"]

# Pickles name a class by its module, and only this one is sure to stay.
ReuseClassifier.__module__ = ReuseRegressor.__module__ = __name__
