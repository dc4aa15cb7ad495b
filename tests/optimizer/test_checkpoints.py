"""Saving, resuming and interrupting a fit."""

import gc
import inspect
import io
import itertools
import subprocess
import sys
from pathlib import Path

import pytest
import saved_run
import torch
from loop_tools import (
    WITHIN,
    Hidden,
    Rows,
    Stream,
    epoch,
    flat,
    part,
    probe,
    probe_gap,
    set_up,
    train,
)
from reference import Case, make_case
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from torch_reuse import ReuseCatalyst, UniformNoise

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning"),
    pytest.mark.usefixtures("each_solver"),
]
CASE = make_case(rows=300)


def snapshot(model, *rest):
    file = io.BytesIO()
    torch.save([model.state_dict(), rest[-1].state_dict()], file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumed(saved, arguments):
    arguments[-1].load_state_dict(saved[1])
    arguments[0].load_state_dict(saved[0])
    return arguments


def partly_solved(arguments, passes=3):
    assert not arguments[-1].solve(passes).converged
    return arguments


def weighted_loader():
    return DataLoader(TensorDataset(*CASE.tensors(), 1 + torch.arange(300.0) % 3), 64)


# Each gives a case, a new loader, options, and the passes that resuming costs.
SET_UPS = {
    "plain": (CASE, CASE.loader, {}, 0),
    "softmax": (make_case("softmax", 300), None, {}, 0),
    "lasso": (make_case("poisson", 300), None, {"l1": 0.01}, 0),
    "row by row": (CASE, lambda: DataLoader(Rows(CASE), 7), {}, 0),
    "noise": (CASE, None, {"mode": "noisy", "noise": UniformNoise(1e-5)}, 0),
    "momentum": (CASE, None, {"acceleration": "momentum", "inner_steps": 2}, 0),
    "scored": (CASE, None, {"mode": "standard", "sampling": "smoothness"}, 1),
    "weighted": (CASE, weighted_loader, {"mode": "standard"}, 1),
    "stream": (CASE, lambda: DataLoader(Stream(CASE), 64), {}, 1),
    "scored stream": (
        CASE,
        lambda: DataLoader(Stream(CASE), 64),
        {"mode": "standard", "sampling": "smoothness"},
        1,
    ),
}


def fresh(kind):
    case, loader, options, _ = SET_UPS[kind]
    return set_up(case, (loader or case.loader)(), cache_size=30, **options)


@pytest.mark.parametrize("kind", SET_UPS)
def test_a_resumed_solve_matches_an_unbroken_one(kind):
    unbroken = fresh(kind)
    expected = unbroken[-1].solve()
    for passes in (1, 4):
        model, *_, optimizer = resumed(snapshot(*partly_solved(fresh(kind), passes)), fresh(kind))
        result = optimizer.solve()
        assert result.converged and torch.equal(flat(model), flat(unbroken[0]))
        assert result.passes == expected.passes + SET_UPS[kind][-1]
        assert result.rows_sampled == expected.rows_sampled
        assert [p.objective for p in result.history] == [p.objective for p in expected.history]


@pytest.mark.parametrize("kind", ["plain", "softmax", "noise", "stream", "scored stream"])
def test_a_loop_resumed_mid_epoch_matches_an_unbroken_one(kind):
    unbroken, first = fresh(kind), fresh(kind)
    epochs, batches = train(*unbroken), list(first[1])
    epoch(first[0], batches * 2 + batches[:2], *first[2:])
    second = resumed(snapshot(*first), fresh(kind))
    epoch(second[0], batches[2:], *second[2:])
    assert 3 + train(*second) == epochs
    assert torch.equal(flat(second[0]), flat(unbroken[0]))


def test_starting_the_epoch_again_after_a_mid_epoch_checkpoint():
    first = fresh("plain")
    epoch(first[0], itertools.islice(itertools.cycle(first[1]), 7), *first[2:])
    second = resumed(snapshot(*first), fresh("plain"))
    with pytest.warns(UserWarning, match="cut short"):
        train(*second)
    assert CASE.gap(second[0]) < WITHIN


def test_the_paper_s_form_and_autograd_resume():
    def paper():
        model = CASE.model()
        options = {"weight_decay": 0.05, "prox": 0.5, "sampling": "smoothness", "seed": 0}
        return model, ReuseCatalyst.paper(model, CASE.loader(), CASE.criterion(), **options)

    for make in (paper, lambda: set_up(CASE, model=Hidden.like(CASE), cache_size=30)):
        unbroken, second = make(), resumed(snapshot(*partly_solved(make())), make())
        assert second[-1].solve().passes == unbroken[-1].solve().passes
        assert second[-1].converged and torch.equal(flat(second[0]), flat(unbroken[0]))


def test_a_shuffled_stream_resumes():
    def make():
        return set_up(CASE, DataLoader(Stream(CASE, shuffle=True), 64), cache_size=30)

    second = make()
    list(second[1])  # another order than the first run's
    resumed(snapshot(*partly_solved(make())), second)
    train(*second)
    assert CASE.gap(second[0]) < WITHIN


def test_a_checkpoint_from_a_new_process_resumes_mid_epoch(tmp_path):
    tests = Path(__file__).parents[1]
    script = (
        "import sys; sys.path[:0] = sys.argv[2:]; import saved_run; saved_run.write(sys.argv[1])"
    )
    command = [sys.executable, "-c", script, tmp_path / "run.pt", tests, tests / "optimizer"]
    subprocess.run(command, check=True, timeout=120)
    unbroken, second = saved_run.start(), saved_run.resume(tmp_path / "run.pt")
    train(*unbroken)
    train(*second)
    assert torch.equal(flat(second[0]), flat(unbroken[0]))
    assert second[-1].result.passes == unbroken[-1].result.passes


def test_a_checkpoint_is_small_and_versioned():
    case = make_case(rows=20_000, width=50)
    arguments = partly_solved(set_up(case, case.loader(), cache_size=2000))
    file = io.BytesIO()
    torch.save(arguments[-1].state_dict(), file)
    assert file.tell() < case.X[:2000].nbytes / 4
    assert arguments[-1].state_dict()["format_version"] == 3


def test_indices_above_2_to_the_24_stay_exact():
    class Far(Rows):
        def __getitem__(self, index):
            assert index % 2 == 1
            return super().__getitem__((index - 2**24) // 2)

    def make():
        sampler = SubsetRandomSampler(range(2**24 + 1, 2**24 + 600, 2))
        return set_up(CASE, DataLoader(Far(CASE), 64, sampler=sampler), cache_size=30)

    first = partly_solved(make())
    second = resumed(snapshot(*first), make())
    assert second[-1].solve().rows_sampled == 30
    keys = second[-1]._fit.queries.keys()
    assert keys.min() > 2**24 and torch.equal(keys, first[-1]._fit.queries.keys())
    assert CASE.gap(second[0]) < WITHIN


def test_a_state_dict_is_a_snapshot_and_can_be_loaded_twice():
    model, *_, optimizer = arguments = partly_solved(fresh("plain"))
    saved = (
        {key: value.clone() for key, value in model.state_dict().items()},
        optimizer.state_dict(),
    )
    passes, expected = optimizer.solve().passes, flat(model)
    for _ in range(2):
        assert resumed(saved, arguments)[-1].result.passes == 3
        assert optimizer.solve().passes == passes and torch.equal(flat(model), expected)


def test_a_checkpoint_before_the_first_pass_and_one_saved_again_unused():
    second = resumed(snapshot(*fresh("plain")), fresh("plain"))
    third = resumed(snapshot(*partly_solved(second)), fresh("plain"))
    fourth = resumed(snapshot(*third), fresh("plain"))
    assert fourth[-1].solve().passes == fresh("plain")[-1].solve().passes


def test_another_batch_size_resumes():
    saved = snapshot(*partly_solved(fresh("row by row")))
    assert resumed(saved, fresh("plain"))[-1].solve().passes == fresh("plain")[-1].solve().passes


def test_a_finished_checkpoint_claims_only_what_still_holds():
    first = set_up(CASE, cache_size=30, tol=1e-2)
    passes, saved = first[-1].solve().passes, snapshot(*first)
    same = resumed(saved, set_up(CASE, cache_size=30, tol=1e-2))[-1]
    assert same.converged and same.solve().passes == passes
    without_model = set_up(CASE, cache_size=30, tol=1e-2)
    without_model[-1].load_state_dict(saved[1])
    tighter = resumed(saved, set_up(CASE, cache_size=30))
    larger = resumed(saved, set_up(CASE, cache_size=300, tol=1e-2))
    for (model, *_, optimizer), within in ((without_model, 0.1), (tighter, WITHIN), (larger, 0.1)):
        assert not optimizer.converged
        assert optimizer.solve().converged and CASE.gap(model) < within
    assert larger[-1].result.rows_sampled == 300


@pytest.mark.parametrize("saved_after_the_change", [False, True])
def test_another_backbone_than_the_checkpoint_s(saved_after_the_change):
    first = set_up(CASE, model=probe(CASE))
    first[-1].solve()
    saved = snapshot(*first)
    first[0][0].weight.mul_(2)
    saved = snapshot(*first) if saved_after_the_change else (first[0].state_dict(), saved[1])
    model, *_, optimizer = resumed(saved, set_up(CASE, model=probe(CASE)))
    assert not optimizer.converged
    assert optimizer.solve().converged and probe_gap(CASE, model) < WITHIN


@pytest.mark.parametrize("as_stream", [False, True])
@pytest.mark.parametrize(
    "other, message",
    [
        (make_case(rows=300, width=5), "another model"),
        (part(CASE, slice(299)), "made on 300 rows, but this loader has 299"),
        (Case(CASE.X, 1 - CASE.y, "logistic"), "other data"),
    ],
)
def test_another_problem_s_checkpoint_is_refused(other, message, as_stream):
    def make(case):
        return set_up(case, list(case.loader()) if as_stream else None, cache_size=30)

    _, state = snapshot(*partly_solved(make(CASE)))
    model, *_, optimizer = make(other)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
        optimizer.solve()
    assert torch.equal(flat(model), flat(other.model()))


def test_foreign_and_future_states_are_refused():
    model, *_, optimizer = fresh("plain")
    with pytest.raises(ValueError, match="not saved by ReuseCatalyst"):
        optimizer.load_state_dict(torch.optim.Adam(model.parameters()).state_dict())
    with pytest.raises(ValueError, match="format version 4"):
        optimizer.load_state_dict({**optimizer.state_dict(), "format_version": 4})


class Failing(Rows):
    def __init__(self, case, at, error):
        super().__init__(case)
        self.calls, self.at, self.error = itertools.count(), at, error

    def __getitem__(self, index):
        if next(self.calls) == self.at:
            raise self.error
        return super().__getitem__(index)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("at, passes", [(0, 0), (200, 0), (310, 1), (400, 1), (1300, 4)])
def test_a_failing_loader_leaves_the_best_point_and_solve_goes_on(error, at, passes):
    unbroken = fresh("plain")[-1].solve()
    model, *_, optimizer = set_up(CASE, DataLoader(Failing(CASE, at, error), 64), cache_size=30)
    with pytest.raises(error):
        optimizer.solve()
    assert optimizer.result.passes == passes and not optimizer.converged
    assert CASE.objective(model) == pytest.approx(unbroken.history[max(passes - 1, 0)].objective)
    result = optimizer.solve()
    assert result.converged and CASE.gap(model) < WITHIN and result.rows_sampled == 30
    assert result.passes == unbroken.passes + (at == 310)


@pytest.mark.parametrize("looped", [False, True])
def test_ctrl_c_within_the_solver_s_step_keeps_the_point_just_checked(looped):
    calls = itertools.count()

    def interrupt(solution):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return solution

    history = set_up(CASE, noise=lambda solution: solution)[-1].solve().history
    model, *_, optimizer = arguments = set_up(CASE, noise=interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(*arguments) if looped else optimizer.solve()
    before, checked = history[optimizer.result.passes - 2 : optimizer.result.passes]
    assert CASE.objective(model) == pytest.approx(checked.objective) != before.objective
    assert optimizer.result.objective == pytest.approx(checked.objective)
    for model, *_, going_on in (resumed(snapshot(*arguments), set_up(CASE)), arguments):  # noqa: B020
        assert going_on.solve().converged and CASE.gap(model) < WITHIN


class Interrupter:
    """Raises Ctrl-C on entering the library's ``at``-th function."""

    def __init__(self, at):
        self.at, self.calls = at, 0

    def __call__(self, frame, event, _):
        generator = frame.f_code.co_flags & inspect.CO_GENERATOR  # may be running as a finaliser
        if frame.f_globals.get("__name__", "").startswith("torch_reuse") and not generator:
            self.calls += 1
            if self.calls == self.at:
                raise KeyboardInterrupt

    def run(self, work):
        before = sys.gettrace()
        gc.disable()
        sys.settrace(self)
        try:
            work()
        finally:
            sys.settrace(before)
            gc.enable()


@pytest.mark.parametrize("kind", ["plain", "scored stream"])
def test_ctrl_c_anywhere(kind):
    fresh(kind)[-1].solve()  # compiles the kernels
    whole = Interrupter(None)
    whole.run(fresh(kind)[-1].solve)
    for at in range(1, whole.calls - 50, whole.calls // 25):
        model, *_, optimizer = fresh(kind)
        with pytest.raises(KeyboardInterrupt):
            Interrupter(at).run(optimizer.solve)
        checked = [CASE.objective(CASE.model()), *(p.objective for p in optimizer.result.history)]
        assert CASE.objective(model) <= min(checked) + 1e-7, at
        assert optimizer.solve().converged and CASE.gap(model) < WITHIN, at
