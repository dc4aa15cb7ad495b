"""The tutorials' snippets, with stand-ins for what they download."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import matplotlib
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import TensorDataset

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e-?\d+)?")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives a page's variables, what it printed, and the output that it shows."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")

    def run(name):
        page, names = (TUTORIALS / f"{name}.md").read_text("utf-8"), {}
        with torch.random.fork_rng(devices=[]):
            exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
        names["plt"].close("all")
        assert Path(f"{name}.png").exists()
        return names, capsys.readouterr().out, "".join(re.findall(r"```text\n(.*?)```", page, re.S))

    return run


def words(text):
    return NUMBER.sub("", text).split()


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


def clothes(root, train, transform, download):
    labels = torch.randint(10, (5000,))
    return TensorDataset(3 * torch.eye(10)[labels] + torch.randn(5000, 10), labels)


def backbone(name, pretrained, num_classes):
    model = nn.Identity()
    model.num_features = 10
    return model


def test_the_probe_sweep(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", SimpleNamespace(create_model=backbone))
    monkeypatch.setitem(sys.modules, "torchvision", SimpleNamespace(transforms=Mock()))
    monkeypatch.setitem(sys.modules, "torchvision.datasets", SimpleNamespace(FashionMNIST=clothes))
    names, printed, shown = run("probe-sweep")
    assert words(printed) == words(shown)
    assert names["path"].skipped and numbers(printed)[-1] > 85  # the Bayes rule gets 90%
    assert EventAccumulator("runs/probe").Reload().Scalars("torch_reuse/gap")[-1].value <= 1e-6


def test_the_glm_prints_what_its_page_shows(run):
    _, printed, shown = run("glm")
    assert words(printed) == words(shown)
    assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-3, abs=0.011)
