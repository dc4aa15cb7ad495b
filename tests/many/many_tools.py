"""Problems with many outputs, and each output's gap beside a tight fit by scikit-learn."""

import numpy as np
import torch
from scipy.special import entr
from sklearn.linear_model import LogisticRegression
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst


def labelled(outputs=12, rows=600, width=10, dtype=np.float32):
    """Labels from one row in two to one in sixty, on correlated columns of unlike size."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, width)) + rng.standard_normal((rows, 1))
    z = X @ rng.standard_normal((width, outputs)) / 2 + rng.logistic(size=(rows, outputs))
    shares = np.geomspace(0.5, 1 / 60, outputs)
    Y = z > [np.quantile(column, 1 - share) for column, share in zip(z.T, shares, strict=True)]
    return (X * np.geomspace(0.3, 30, width) + 2).astype(dtype), Y.astype(dtype)


def optimizer_for(X, Y, alpha, weight=None, device="cpu", loader=None, **options):
    """``alpha`` is each output's own, as if it were fitted alone."""
    torch.manual_seed(0)
    model = nn.Linear(X.shape[1], Y.shape[1]).to(device)
    options = {"weight_decay": np.divide(alpha, Y.shape[1]), "decay_bias": False, **options}
    data = ArrayDataset(X, Y, weight) if loader is None else loader
    return model, ReuseCatalyst(model, data, nn.BCEWithLogitsLoss(), seed=0, **options)


def label_gaps(X, Y, alpha, weights, biases, weight=None):
    """Each relative to the distance between that label's own bias-only model and its optimum."""
    X, gaps = X.astype(float), []
    weight = np.ones(Y.shape) if weight is None else weight.astype(float)
    alphas = np.broadcast_to(alpha, Y.shape[1])
    for y, share, alpha, w, b in zip(Y.T, weight.T, alphas, weights, biases, strict=True):
        share = share / share.sum()

        def value(w, b, y=y, share=share, alpha=alpha):
            return share @ np.logaddexp(0, (1 - 2.0 * y) * (X @ w + b)) + alpha / 2 * w @ w

        peer = LogisticRegression(C=1 / alpha, solver="newton-cholesky", tol=1e-11).fit(X, y, share)
        least, rate = value(peer.coef_[0], peer.intercept_[0]), share @ y
        gaps.append((value(w, b) - least) / (entr(rate) + entr(1 - rate) - least))
    return np.array(gaps)


def parameters(model):
    return [part.detach().cpu().double().numpy() for part in (model.weight, model.bias)]
