"""A frozen backbone runs once, and the fit is that of its features."""

import errno
import io
import os
import sys
import tempfile
from types import SimpleNamespace

import pytest
import torch
from reference import Case, make_case
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from torch_reuse import ConvergenceWarning, ReuseCatalyst, regularization_path
from torch_reuse._data import spool, store

ROWS = 1000
CASE = make_case("softmax", rows=ROWS)
X, Y = CASE.tensors()


class Backbone(nn.Module):
    def __init__(self):
        super().__init__()
        mixing = torch.randn(6, 6, generator=torch.Generator().manual_seed(0))
        self.mixing, self.scale, self.rows = nn.Parameter(mixing / 3, False), 1.0, 0

    def forward(self, x):
        self.rows += len(x)
        return self.scale * torch.tanh(x @ self.mixing)


def probe():
    return nn.Sequential(Backbone(), CASE.model())


def gap(model):
    features = model[0](X).numpy()
    return Case(features, CASE.y, CASE.loss, CASE.l2, classes=CASE.classes).gap(model[1])


@pytest.fixture
def files(monkeypatch):
    """Sends all but the first features to disk. Gives the files that were opened there."""
    opened = []

    def noting(**options):
        opened.append((options["dir"], tempfile.TemporaryFile(**options)))  # noqa: SIM115
        return opened[-1][1]

    monkeypatch.setattr(spool, "MEMORY_BYTES", 5000)
    monkeypatch.setattr(store, "CHUNK_BYTES", 3000)
    monkeypatch.setattr(spool, "tempfile", SimpleNamespace(TemporaryFile=noting))
    return opened


LOADERS = {
    "sliced": CASE.dataset,
    "row by row": lambda: DataLoader(list(CASE.dataset()), 64, shuffle=True),
    "stream": lambda: list(CASE.loader()),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_the_backbone_runs_once_and_the_file_goes(kind, files, tmp_path):
    model, options = probe(), {} if kind == "sliced" else {"cache_size": 200, "mode": "standard"}
    optimizer = CASE.optimizer(model, LOADERS[kind](), feature_store=tmp_path, **options)
    result = optimizer.solve()
    assert result.converged and result.passes > 3 and model[0].rows <= 1.2 * ROWS
    assert gap(model) < 1e-5
    ((folder, file),) = files
    assert folder == str(tmp_path) and file.closed and not os.listdir(tmp_path)


def test_once_in_a_path_with_validation(files):
    model, decays = probe(), torch.logspace(-1, -4, 10).tolist()
    held_out = [(X[:500], Y[:500])]
    path = regularization_path(model, CASE.dataset(), CASE.criterion(), decays, validation=held_out)
    assert path.converged and model[0].rows <= 1.2 * (ROWS + 500) and files[0][1].closed
    features = model[0](X)
    plain = regularization_path(
        CASE.model(),
        [(features, Y)],
        CASE.criterion(),
        decays,
        validation=[(features[:500], Y[:500])],
    )
    assert path.scores == pytest.approx(plain.scores, rel=1e-3)


def test_turned_off_or_misnamed(files, tmp_path, app):
    model, result = CASE.fit(probe(), feature_store=False)
    assert model[0].rows >= result.passes * ROWS and not files and gap(model) < 1e-5
    with pytest.raises(ValueError, match="not a folder"):
        CASE.optimizer(probe(), feature_store=tmp_path / "missing")


def test_a_full_disk_falls_back_to_the_backbone(files, monkeypatch):
    class Small(io.BytesIO):
        def write(self, data):
            if self.tell() > 10_000:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data)

    file = Small()
    monkeypatch.setattr(spool.tempfile, "TemporaryFile", lambda **options: file)
    with pytest.warns(UserWarning, match="No space left.*feature_store=") as warned:
        model, result = CASE.fit(probe())
    assert result.converged and gap(model) < 1e-5 and file.closed and len(warned) == 1


def test_a_failed_pass_leaves_no_file(files):
    spoiled = X.clone()
    spoiled[-1, 2] = torch.inf  # which tanh would hide
    optimizer = CASE.optimizer(probe(), DataLoader(list(zip(spoiled, Y, strict=True)), 64))
    with pytest.raises(ValueError, match="row 999 has the feature inf in column 2"):
        optimizer.solve()
    assert files[0][1].closed


class Augmented(list):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(6) * (index > 500), y


@pytest.mark.parametrize("streamed", [False, True])
def test_augmentation_beyond_the_first_rows_is_found(streamed, monkeypatch):
    monkeypatch.setattr(store, "_FIRST_REREAD_ROWS", 100)
    kind = type("Own", (DataLoader,), {"__iter__": lambda it: DataLoader.__iter__(it)})
    loader = (kind if streamed else DataLoader)(Augmented(CASE.dataset()), 50)
    with pytest.raises(ValueError, match="random augmentation"):
        CASE.fit(probe(), loader)


def paused(model, loader=None):
    optimizer = CASE.optimizer(model, loader)
    with pytest.warns(ConvergenceWarning):
        optimizer.solve(2)
    return optimizer


def test_a_paused_fit_keeps_its_features_until_the_weights_change():
    model = probe()
    assert paused(model).solve().converged and model[0].rows <= 1.2 * ROWS
    optimizer = paused(model := probe())
    model[0].mixing.mul_(2)
    assert optimizer.solve().converged and gap(model) < 1e-5


def test_other_changes_during_a_pause_are_refused(each_solver):
    optimizer = paused(model := probe())
    model[0].scale = 2.0
    with pytest.raises(ValueError, match="other features than when they were stored"):
        optimizer.solve()
    optimizer = paused(probe(), DataLoader(rows := list(CASE.dataset()), 64))
    rows[3] = rows[4]
    with pytest.raises(ValueError, match="different rows"):
        optimizer.solve()


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        table = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
        self.embedding, self.head = nn.Embedding.from_pretrained(table), CASE.model()

    def forward(self, words):
        return self.head((self.embedding(words) * (words != 1)[..., None]).sum(1))


def padded(rows):
    texts, labels = zip(*rows, strict=True)
    return pad_sequence(texts, True, padding_value=1), torch.stack(labels)


@pytest.mark.parametrize("stored", [(True, False), (False, True)])
def test_checkpoints_do_not_depend_on_the_store(stored):
    texts = [(torch.arange(2, 4 + row // 10) * (row + 1) % 50, Y[row]) for row in range(300)]
    loader, model = DataLoader(texts, 16, collate_fn=padded), Pooled()
    first, second = (
        ReuseCatalyst(
            model, loader, CASE.criterion(), weight_decay=0.1, cache_size=60, feature_store=option
        )
        for option in stored
    )
    with pytest.warns(ConvergenceWarning):
        first.solve(2)
    second.load_state_dict(first.state_dict())
    result = second.solve()
    assert result.converged and result.rows_sampled == 60


@pytest.mark.skipif(torch.__version__ < "2.5", reason="as_subclass fails on the simulated device")
def test_on_a_device(cuda, files):
    model, result = CASE.fit(probe().to(cuda))
    assert result.converged and model[0].rows <= 1.2 * ROWS and gap(model.cpu()) < 1e-5


def test_a_terminal_shows_the_progress(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(store, "_BAR_DELAY_SECONDS", 0)
    CASE.fit(probe())
    assert "Features" in terminal.getvalue() and f"/{ROWS}" in terminal.getvalue()
