"""TensorBoard and the progress bar."""

import io
import math
import sys

import pytest
from loop_tools import set_up, train
from reference import make_case
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_reuse import _monitor

pytestmark = pytest.mark.usefixtures("each_solver")
CASE = make_case(rows=300)
TAGS = {
    "objective": "objective",
    "gradient_norm": "gradient_norm",
    "gap": "gap_estimate",
    "passes": "passes",
    "rows_sampled": "rows_sampled",
    "lambda": "prox",
    "seconds": "seconds",
}


@pytest.mark.parametrize("looped", [False, True])
def test_events_read_back_as_the_history(looped, tmp_path):
    model, *_, optimizer = arguments = set_up(CASE, writer=tmp_path, cache_size=40)
    train(*arguments) if looped else optimizer.solve()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert sorted(events.Tags()["scalars"]) == sorted(f"torch_reuse/{tag}" for tag in TAGS)
    for tag, name in TAGS.items():
        expected = {p.passes: getattr(p, name) for p in optimizer.result.history}
        found = {event.step: event.value for event in events.Scalars(f"torch_reuse/{tag}")}
        assert found == pytest.approx({k: v for k, v in expected.items() if math.isfinite(v)})
    assert events.Scalars("torch_reuse/objective")[-1].value == pytest.approx(CASE.optimum)
    (settings,) = events.Tensors("torch_reuse/settings/text_summary")
    text = settings.tensor_proto.string_val[0].decode()
    assert "| cache_size | `40` |" in text and "| weight_decay | `0.001` |" in text


def test_the_user_s_writer_stays_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        _, result = CASE.fit(writer=writer)
        assert writer.all_writers is not None
    objectives = EventAccumulator(str(tmp_path)).Reload().Scalars("torch_reuse/objective")
    assert len(objectives) == result.passes


@pytest.mark.parametrize("terminal, delay", [(True, 0), (False, 0), (True, 1e6)])
def test_the_bar_shows_for_a_long_solve_on_a_terminal(terminal, delay, monkeypatch, capsys):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(_monitor, "_BAR_DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    CASE.fit()
    assert "ReuseCatalyst" in screen.getvalue() if terminal and not delay else not screen.getvalue()
    assert capsys.readouterr().out == ""
