"""The examples that need no download."""

import re
import runpy
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(
    "name, pattern, least",
    [("flights", r"accuracy ([\d.]+)%", 89), ("movies", r"([\d.]+)% less", 50)],
)
def test_examples_fit_print_and_log(name, pattern, least, capsys):
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert names["result"].converged and names["result"].passes <= 30
    assert float(re.search(pattern, capsys.readouterr().out)[1]) > least
    assert list(Path("runs", name).glob("events.*"))


def test_the_loop_ends_below_adam_in_fewer_epochs(capsys):
    runpy.run_path(str(ROOT / "examples" / "loop_beside_adam.py"))
    adam, ours = re.findall(r"(\d+) epochs, objective ([\d.]+)", capsys.readouterr().out)
    assert int(ours[0]) <= 15 and float(ours[1]) < float(adam[1])
