"""A sweep costs little more than a few fits, every fit is exact, and the right one is chosen."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from many_tools import label_gaps, labelled
from reference import Case, make_case
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

from torch_reuse import ArrayDataset, _monitor, regularization_path
from torch_reuse._path.patience import has_run_out
from torch_reuse._path.starts import Starts
from torch_reuse.estimators import ReuseClassifierCV, ReuseRegressorCV

DECAYS = np.logspace(1, -4, 21)
at_the_end = pytest.mark.filterwarnings("ignore:The best alpha is at the end")


def sweep(case, decays=DECAYS, **options):
    options = {"decay_bias": case.decay_bias, "seed": 0, **options}
    return regularization_path(case.model(), case.dataset(), case.criterion(), decays, **options)


@pytest.mark.parametrize("options", [{}, {"cache_size": 150}], ids=["in memory", "app"])
@pytest.mark.parametrize("decay_bias", [False, True])
def test_every_fit_meets_tol_in_few_passes(options, decay_bias):
    case = make_case("softmax", 900, 12, decay_bias=decay_bias)
    path = sweep(case, certify=False, **options)
    alone = case.fit(loader=case.dataset(), weight_decay=DECAYS[-1], certify=False, **options)[1]
    assert path.converged and path.passes <= 0.6 * len(DECAYS) * alone.passes
    for decay, found in list(zip(DECAYS, path.parameters, strict=True))[::4]:
        (model := case.model()).load_state_dict(found)
        assert Case(case.X, case.y, case.loss, decay, decay_bias, case.classes).gap(model) <= 1e-6


@pytest.mark.parametrize(
    "shapes, places",
    [
        (lambda place: place ** torch.arange(4), [0.0, 1.0, 2.5, 3.0, 4.0, 5.0]),
        (lambda place: (place * torch.tensor([0, 0.5, 1])).exp(), [0.0, 1.0, 2.0, 3.0, 4.0, 5.0]),
    ],
    ids=["a polynomial", "powers of the penalty"],
)
def test_starts_follow_a_curve(shapes, places):
    directions = torch.randn(4, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def curve(place):
        return shapes(place).double() @ directions[: len(shapes(place))]

    starts = Starts()
    starts.solutions = {place: curve(place) for place in places[:-1]}
    assert starts.at(places[-1]).dist(curve(places[-1])) < 1e-3 * curve(places[-1]).norm()


def test_starts_follow_a_guide():
    def curve(place):
        return torch.linspace(0, 1, 20, dtype=torch.float64) * place**3

    guide = Starts()
    guide.solutions = {float(place): curve(place).sin() for place in range(4)}
    guided = Starts(guide)
    guided.solutions = {float(place): curve(place).sin() + 1 for place in range(3)}
    torch.testing.assert_close(guided.at(3.0), curve(3).sin() + 1)


@pytest.mark.parametrize(
    "scores, ends",
    [
        ([9, 5, 6, 7], True),
        ([9, 5, 6, 4], False),
        ([9, 9, 9, 9.001, 9], False),  # still on the plateau
        ([9, 9, 9, 9.5], False),
        ([9, 9, 9.5, 9.6], True),
        ([[9, 9], [5, 8], [6, 7], [7, 6]], False),
    ],
)
def test_when_patience_runs_out(scores, ends):
    assert has_run_out(scores, 2) == ends


def test_patience_skips_the_weak_end_and_keeps_the_choice():
    case = make_case("softmax", 300, 30)
    held = ArrayDataset(case.X[100:], case.y[100:])
    case.X, case.y, decays = case.X[:100], case.y[:100], np.logspace(-6, 6, 25)
    whole, short = (sweep(case, decays, validation=held, patience=n) for n in (None, 3))
    assert whole.skipped == () and short.skipped == tuple(range(whole.best - 3)) != ()
    assert short.weight_decays == whole.weight_decays[whole.best - 3 :] and short.best == 3
    assert short.scores == pytest.approx(whole.scores[whole.best - 3 :])
    with pytest.raises(ValueError, match="patience needs.*validation"):
        sweep(case, patience=3)


def test_each_fit_is_logged_before_the_next_is_made():
    class Board:
        steps = []

        def add_scalar(self, tag, value, step):
            if tag.endswith("score"):
                self.steps.append(step)
            if len(self.steps) == 2:
                raise KeyboardInterrupt

        def flush(self):
            pass

    case = make_case()
    with pytest.raises(KeyboardInterrupt):
        sweep(case, [1e-3, 1e-1, 1e-2], validation=case.dataset(), writer=Board())
    assert Board.steps == [100, 200]


@pytest.mark.parametrize("options", [{}, {"cache_size": 150}], ids=["in memory", "app"])
def test_an_absent_class_keeps_a_moderate_bias(options):
    case = make_case("softmax", 600, 8, decay_bias=False)
    case.classes += 1
    path = sweep(case, np.logspace(0, -6, 7), **options)
    assert path.converged and all(-100 < found["bias"][-1] < -10 for found in path.parameters)


@at_the_end
@pytest.mark.parametrize("scoring", [None, "accuracy", "neg_log_loss", "roc_auc_ovr", "f1_macro"])
@pytest.mark.filterwarnings("ignore:The least populated")
def test_classes_of_one_row_do_not_decide(scoring):
    X = np.random.default_rng(0).standard_normal((400, 8))
    y = np.r_[3, 4, X[2:, :3].argmax(1)]
    options = {"class_weight": "balanced", "cv": 3, "scoring": scoring}
    model = ReuseClassifierCV(alphas=[100, 1, 1e-3], **options).fit(X, y)
    assert np.isfinite(model.scores_).all() and model.alpha_ == 1e-3


@at_the_end
@pytest.mark.parametrize("options", [{}, {"cache_size": 200}], ids=["in memory", "app"])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
def test_each_label_gets_its_own_alpha(options, scoring):
    X, Y = labelled(4, 300, dtype=float)
    Y[:, 0] = np.random.default_rng(0).random(300) < 0.3
    alphas, folds = np.logspace(2, -3, 4), KFold(3)
    options = {"cv": folds, "scoring": scoring, "alpha_per_target": True, "tol": 1e-9, **options}
    model = ReuseClassifierCV(alphas=alphas, **options).fit(X, Y)
    assert model.scores_.shape == (3, 4, 4) and model.alpha_[0] > model.alpha_[1:].max()
    train, test = next(folds.split(X))
    for alpha, scores in zip(alphas, model.scores_[0], strict=True):
        peer = LogisticRegression(C=1 / (alpha * len(train)), solver="newton-cholesky", tol=1e-10)
        losses = [
            log_loss(y[test], peer.fit(X[train], y[train]).predict_proba(X[test])) for y in Y.T
        ]
        np.testing.assert_allclose(-scores, losses, rtol=1e-3)
    np.testing.assert_array_equal(model.alpha_, alphas[model.scores_.mean(0).argmax(0)])
    assert label_gaps(X, Y, model.alpha_, model.coef_, model.intercept_).max() <= 1e-6


def regression(rows=200):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 20))
    return X, X[:, :4].sum(1) + 2 * rng.standard_normal(rows), 1 + rng.random(rows)


@at_the_end
def test_each_target_gets_the_alpha_that_ridge_cv_gives_it():
    X, y, _ = regression()
    Y, alphas = np.c_[y, X.sum(1) + y / 9, y[::-1]], np.logspace(2, -3, 6)
    model = ReuseRegressorCV(alphas=alphas, cv=4, alpha_per_target=True).fit(X, Y)
    peer = RidgeCV(150 * alphas, cv=4, scoring="neg_mean_squared_error")
    np.testing.assert_allclose(150 * model.alpha_, [peer.fit(X, y).alpha_ for y in Y.T])


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([0, 1]), st.integers(0, 99), st.floats(-6, 6))
def test_units_do_not_change_the_choice(l1_ratio, seed, power):
    X, y, weight = regression()
    sizes = 10 ** np.random.default_rng(seed).uniform(-3, 3, X.shape[1])
    options = {"l1_ratio": l1_ratio, "alphas": 8, "cv": 3, "tol": 1e-10}
    plain = ReuseRegressorCV(**options).fit(X, y, weight)
    scaled = ReuseRegressorCV(penalty_factor=sizes ** (2 - l1_ratio), **options)
    scaled.fit(X * sizes, y, weight * 10**power)
    assert scaled.alpha_ == pytest.approx(plain.alpha_, rel=1e-5)
    np.testing.assert_allclose(scaled.coef_ * sizes, plain.coef_, atol=1e-4)


def test_an_automatic_grid_widens_and_a_given_one_warns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"pence": rng.normal(size=500) * 1e6, "share": rng.normal(size=500)})
    y = X.pence / 1e6 + X.share + rng.normal(size=500) / 3
    model = ReuseRegressorCV(l1_ratio=1, alphas=10, cv=3).fit(X, y)
    assert len(model.alphas_) == 10 and model.coef_[1] == pytest.approx(1, abs=0.1)
    for options in ({"eps": 1e-2}, {"alphas": [0.9, 0.5]}):
        with pytest.warns(UserWarning, match="best alpha is at the end.*smaller"):
            ReuseRegressorCV(l1_ratio=1, cv=3, **options).fit(X, y)


def test_several_l1_ratios_and_patience():
    X, y, _ = regression()
    each = [ReuseRegressorCV(l1_ratio=ratio, cv=3).fit(X, y) for ratio in (0, 1)]
    both = ReuseRegressorCV(l1_ratio=[0, 1], cv=3, patience=2).fit(X, y)
    assert both.l1_ratio_ == 1 and both.alpha_ == each[1].alpha_
    assert each[1].scores_.mean(0).max() > each[0].scores_.mean(0).max()
    assert both.scores_.shape == (2, 3, 20) and not both.alphas_fitted_[1, -1]
    np.testing.assert_array_equal(np.isnan(both.scores_[:, 0]), ~both.alphas_fitted_)
    np.testing.assert_allclose(both.coef_, each[1].coef_, atol=1e-6)


def test_a_terminal_shows_progress(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(_monitor, "_BAR_DELAY_SECONDS", 0)
    with contextlib.redirect_stderr(screen := Terminal()):
        ReuseRegressorCV(cv=2).fit(*regression()[:2])
    assert "ReuseRegressorCV" in screen.getvalue() and "/40" in screen.getvalue()
