"""A path gives what separate fits give, in fewer passes."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
import torch.multiprocessing as mp
import torch.nn.functional as F
from glm_tables import (
    assert_optimal,
    assert_same,
    coefficients,
    fit,
    linear,
    outcome,
    solve,
    survey,
    weights_and_offsets,
)
from torch import nn

from torch_reuse import ArrayDataset, ConvergenceWarning, regularization_path

DECAYS = [1e-2, 10.0, 1e-4, 0.1, 1.0, 1e-3, 0.0]
TIGHT = {"tol": 1e-12, "decay_bias": False, "seed": 0}


class Counted:
    """A stream of batches that counts its sweeps."""

    def __init__(self, *columns):
        self.batches = list(zip(*(torch.tensor(c).split(1000) for c in columns), strict=True))
        self.sweeps = 0

    def __iter__(self):
        self.sweeps += 1
        return iter(self.batches)


def packed(parameters):
    return torch.cat([parameters["weight"], parameters["bias"][:, None]], 1).numpy()


@pytest.mark.parametrize(
    "penalties",
    [
        {"weight_decays": DECAYS},
        {"l1s": np.logspace(-4, 1, 6)},
        {"weight_decays": torch.tensor(0.01), "l1s": torch.tensor([0.1, 0.0, 0.1])},
        {"weight_decays": [0.1, 0.01], "l1s": (0.01, 0.1)},
    ],
)
def test_each_fit_matches_a_separate_one(penalties):
    X, y, criterion = survey()[0], outcome("count"), nn.PoissonNLLLoss()
    extras, model = weights_and_offsets(len(X)), linear(X.shape[1])
    path = regularization_path(model, ArrayDataset(X, y, *extras), criterion, **penalties, **TIGHT)
    assert path.converged and path.scores is None and path.best is None
    for decay, l1, parameters in zip(path.weight_decays, path.l1s, path.parameters, strict=True):
        assert_same(packed(parameters), fit(X, y, criterion, *extras, weight_decay=decay, l1=l1))
    np.testing.assert_array_equal(coefficients(model), packed(path.parameters[-1]))


def test_counts_are_true_and_below_half_of_separate_fits():
    X, y, criterion = survey()[0], outcome("class"), nn.CrossEntropyLoss()
    train, held_out = Counted(X[:3000], y[:3000]), Counted(X[3000:], y[3000:])
    options = {"cache_size": 300, "decay_bias": False, "seed": 0, "tol": 1e-6}
    model = linear(X.shape[1], 4)
    path = regularization_path(model, train, criterion, DECAYS, validation=held_out, **options)
    assert (path.passes, path.rows_sampled, held_out.sweeps) == (train.sweeps, 300, 1)
    cold = [
        solve(linear(X.shape[1], 4), train, criterion, weight_decay=d, **options) for d in DECAYS
    ]
    assert path.passes <= sum(result.passes for result in cold) / 2
    for ours, theirs in zip(path.results, cold, strict=True):
        assert ours.objective == pytest.approx(theirs.objective, abs=2e-7)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.float16])
def test_the_lowest_validation_loss_is_left_in_the_model(form):
    X, y = survey()[0].astype(np.float16).astype(np.float64), outcome("binary")
    weight, offset = weights_and_offsets(len(X))
    weight[::3] = 0
    train, held_out = (
        ArrayDataset(form(X[rows]), y[rows], weight[rows], offset[rows])
        for rows in (slice(200), slice(200, None))
    )
    model = linear(X.shape[1])
    path = regularization_path(
        model, train, nn.BCEWithLogitsLoss(), DECAYS[:-1], validation=held_out, **TIGHT
    )
    z = [np.c_[X, np.ones(len(X))] @ packed(p)[0] + offset for p in path.parameters]
    losses = [np.average((np.logaddexp(0, z) - y * z)[200:], weights=weight[200:]) for z in z]
    np.testing.assert_allclose(path.scores, losses, rtol=1e-10)
    assert path.best == np.argmin(losses) != len(losses) - 1
    np.testing.assert_array_equal(coefficients(model), packed(path.parameters[path.best]))


def test_a_score_sees_all_rows_at_once_with_their_weights():
    X, y = survey()[0], outcome("real")
    weight, _ = weights_and_offsets(len(X))

    def score(outputs, targets, weight):
        return (weight * (outputs[:, 0] - targets).abs()).median()

    model, data = linear(X.shape[1]), Counted(X, y, weight)
    path = regularization_path(model, data, nn.MSELoss(), DECAYS, validation=data, score=score)
    for parameters, found in zip(path.parameters, path.scores, strict=True):
        model.load_state_dict(parameters)
        expected = score(model(torch.tensor(X)), torch.tensor(y), torch.tensor(weight))
        assert found == pytest.approx(expected.item())


@pytest.mark.parametrize("frozen_backbone", [True, False])
def test_models_that_are_not_one_layer(frozen_backbone):
    X, y = torch.tensor(survey()[0]), torch.tensor(outcome("real"))[:, None]
    head = linear(5 if frozen_backbone else X.shape[1])
    front = [linear(X.shape[1], 5).requires_grad_(False), nn.Tanh()]
    model = nn.Sequential(*front, head) if frozen_backbone else nn.Sequential(head, nn.Softplus())
    data = ArrayDataset(X, y)
    path = regularization_path(
        model, data, F.mse_loss, [1, 0.1, 0.01, 0.3, 3], validation=data, **TIGHT
    )
    assert path.best == 2
    assert path.scores[2] == pytest.approx(F.mse_loss(model(X), y).item())
    assert_optimal(head, F.mse_loss(model(X), y), 0.01)


def test_running_out_of_passes_is_reported():
    data = ArrayDataset(survey()[0], outcome("count"))
    with pytest.warns(ConvergenceWarning, match="7 of 7 fits.*max_passes"):
        path = regularization_path(
            linear(10), data, nn.PoissonNLLLoss(), DECAYS, max_passes=2, **TIGHT
        )
    assert not path.converged
    assert {(result.status, result.passes) for result in path.results} == {("max_passes", 2)}


ONES, BAD = np.ones((600, 10)), np.r_[np.ones(599), np.nan]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weight_decays": []}, ValueError, "empty"),
        ({"weight_decays": [1, -1]}, ValueError, "at least 0"),
        ({"weight_decays": "0.1"}, ValueError, "number"),
        ({"l1s": [1, 2, 3]}, ValueError, "paired"),
        ({"score": F.mse_loss}, ValueError, "validation="),
        ({"validation": []}, ValueError, "validation.*empty"),
        (
            {"validation": ArrayDataset(ONES[:, :3], ONES[:, 0])},
            ValueError,
            "validation.*10 features",
        ),
        ({"validation": ArrayDataset(ONES, BAD)}, ValueError, "validation.*row 599"),
        (
            {
                "validation": Counted(
                    ONES.repeat(2, 0) * BAD.repeat(2)[:, None], ONES.repeat(2, 0)[:, 0]
                )
            },
            ValueError,
            "validation.*row 1198",
        ),
        ({"validation": ArrayDataset(ONES, ONES[:, 0], 0 * ONES[:, 0])}, ValueError, "weight 0"),
        (
            {"validation": ArrayDataset(ONES, *ONES.T[:2]), "score": lambda z, y: 0},
            TypeError,
            "weight",
        ),
        (
            {"validation": ArrayDataset(ONES, ONES[:, 0]), "score": lambda z, y: np.nan},
            ValueError,
            "NaN",
        ),
    ],
)
def test_bad_input_leaves_the_model_alone(options, error, message):
    model, data = linear(10), ArrayDataset(survey()[0], outcome("real"))
    before = coefficients(model)
    with pytest.raises(error, match=message):
        regularization_path(model, data, nn.MSELoss(), **{"weight_decays": [1, 0.1], **options})
    np.testing.assert_array_equal(coefficients(model), before)


def test_the_example_sweeps_npy_files(tmp_path, capsys):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "probe_sweep.py")
    np.save(tmp_path / "x.npy", survey()[0].astype(np.float16))
    np.save(tmp_path / "y.npy", survey()[0][:, :3].argmax(1).astype(np.uint8))
    example["sweep"](tmp_path / "x.npy", tmp_path / "y.npy", "cpu")
    (best,) = [line for line in capsys.readouterr().out.splitlines() if "<-" in line]
    assert float(best.split()[5]) > 0.95


def median_error(outputs, targets):
    return (outputs[:, 0] - targets).abs().median()


def both_paths(X, y, train, held_out):
    return [
        regularization_path(
            linear(10),
            ArrayDataset(X[train], y[train]),
            nn.MSELoss(),
            DECAYS,
            validation=ArrayDataset(X[held_out], y[held_out]),
            score=score,
            **TIGHT,
        )
        for score in (None, median_error)
    ]


def on_rank(rank, folder, X, y):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    paths = both_paths(X, y, slice(rank, 3000, 2), slice(3000 + rank, None, 2))
    np.save(folder / f"{rank}.npy", [path.scores for path in paths])
    dist.barrier()
    dist.destroy_process_group()


def test_two_ranks_score_as_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    X, y = survey()[0], outcome("real")
    mp.spawn(on_rank, (tmp_path, X, y), nprocs=2)
    expected = [path.scores for path in both_paths(X, y, slice(3000), slice(3000, None))]
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, rtol=1e-5)
