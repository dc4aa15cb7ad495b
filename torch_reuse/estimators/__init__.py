"""scikit-learn estimators. They need the ``estimators`` extra."""

try:
    import narwhals.stable.v2 as _needs_narwhals  # noqa: F401
    from sklearn.utils.validation import validate_data as _needs_version_1_6  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torch_reuse.estimators needs scikit-learn 1.6 or later, and narwhals. Install them "
        'with: pip install "scikit-learn>=1.6" "narwhals>=2.2"'
    ) from error

from torch_reuse.estimators._classifier import ReuseClassifier, ReuseClassifierCV
from torch_reuse.estimators._regressor import ReuseRegressor, ReuseRegressorCV

__all__ = ["ReuseClassifier", "ReuseClassifierCV", "ReuseRegressor", "ReuseRegressorCV"]

# Pickles name a class by its module, and only this one is sure to stay.
ReuseClassifier.__module__ = ReuseRegressor.__module__ = __name__
ReuseClassifierCV.__module__ = ReuseRegressorCV.__module__ = __name__
