"""The README's code and the examples that need no download."""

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


def test_the_readme_snippets_run_and_converge():
    names = {}
    for snippet in re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S
    ):
        exec(snippet, names)
        assert names["optimizer"].converged


def test_ci_calls_the_readme_test_command():
    command = ".venv/bin/python -m pytest"
    assert all(command in (ROOT / name).read_text("utf-8") for name in ("README.md", ".ci/run"))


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


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
