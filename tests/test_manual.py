"""The README and the docs against the code. The tutorials and docstrings have their own tests."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import distributed as dist

from torch_reuse import PathResult, Result, ReuseCatalyst

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
WITH_CODE = [name for name in PAGES if SNIPPET.search(PAGES[name]) and "/tutorials/" not in name]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = np.random.get_state()
    np.random.seed(0)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    np.random.set_state(state)


@pytest.fixture
def small_language_model():
    """``from_pretrained`` prefers a local folder to a download of the same name."""
    import transformers

    folder = "sentence-transformers/all-MiniLM-L6-v2"
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film"]
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    config = transformers.BertConfig(
        vocab_size=len(words), num_attention_heads=1, initializer_range=0.5, **sizes
    )
    transformers.BertModel(config).save_pretrained(folder)
    Path(folder, "vocab.txt").write_text("\n".join(words))


@pytest.fixture
def fresh_accelerate():
    from accelerate.state import AcceleratorState

    yield
    AcceleratorState._reset_state(True)


@pytest.fixture
def one_rank(monkeypatch):
    """What ``torchrun`` would set."""
    variables = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    yield
    if dist.is_initialized():
        dist.destroy_process_group()


# A page that has the words gets the fixture.
STAND_INS = {
    "from_pretrained(": "small_language_model",
    "Accelerator(": "fresh_accelerate",
    "init_process_group(": "one_rank",
}


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:.*pin_memory", "ignore:.*without dropout")
@pytest.mark.parametrize("page", WITH_CODE)
def test_snippets_run_and_converge(page, request):
    if "import transformers" in PAGES[page]:
        pytest.importorskip("transformers")
    for words, fixture in STAND_INS.items():
        if words in PAGES[page]:
            request.getfixturevalue(fixture)
    names = {"__name__": "__main__"}
    for found in SNIPPET.finditer(PAGES[page]):
        line = PAGES[page].count("\n", 0, found.start(1))
        exec(compile("\n" * line + found[1], ROOT / page, "exec"), names)
        for name, value in names.items():
            if isinstance(value, ReuseCatalyst | Result | PathResult):
                assert value.converged, f"{name}, after line {line}"


def test_files_that_the_pages_name_exist():
    for page, text in PAGES.items():
        for path in re.findall(r"\b(?:examples|scripts|tests|torch_reuse)/[\w/]+\.py", text):
            assert (ROOT / path).exists(), f"{page}: {path}"


def test_the_readme_s_links_lead_somewhere():
    """The site's build checks those of the other pages."""
    for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", PAGES["README.md"]):
        assert (ROOT / target).exists(), target


def test_ci_calls_the_readme_s_test_command():
    command = ".venv/bin/python -m pytest"
    assert command in PAGES["README.md"] and command in (ROOT / ".ci/run").read_text("utf-8")


def test_the_checkpoint_s_format_is_as_described():
    rows = [(torch.eye(2), torch.ones(2, 1))]
    saved = ReuseCatalyst(torch.nn.Linear(2, 1), rows, torch.nn.MSELoss()).state_dict()
    page = PAGES["docs/guides/training-loops.md"]
    assert f"`format_version`, which is {saved['format_version']}." in page
    (fields,) = saved["state"][0]["torch_reuse_rank_0"]
    assert re.findall(r"^\| `(\w+)` \|", page, re.M) == [*fields]
