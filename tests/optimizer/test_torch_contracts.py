"""What torch and its tools expect of an optimizer, and what a model's owner expects."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
import torch.distributed.checkpoint as dcp
from loop_tools import WITHIN, Hidden, epoch, flat, probe, probe_gap, set_up, train
from reference import Case, make_case
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import GridNoise, ReuseCatalyst, UniformNoise

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning"),
    pytest.mark.usefixtures("each_solver"),
]
CASE = make_case(rows=300)
COPIES = [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_copy_of_the_model_is_independent(duplicate):
    model, loader, criterion, optimizer = arguments = set_up(CASE)
    epoch(*arguments)
    twin = duplicate(model)
    criterion(twin(torch.ones(5, 6)), torch.ones(5, 1)).backward()
    assert train(*arguments) + 2 == optimizer.result.passes
    assert len(pickle.dumps(model)) < CASE.X.nbytes / 2
    fitted = CASE.optimizer(twin)
    assert fitted.solve().gap_bound is not None  # still recognised as linear
    assert CASE.gap(twin) < WITHIN


@pytest.mark.parametrize("duplicate", COPIES)
def test_model_and_optimizer_copied_together_go_on_alike(duplicate):
    model, loader, criterion, optimizer = set_up(CASE, CASE.loader(), cache_size=30)
    batches = list(loader)
    epoch(model, batches + batches[:2], criterion, optimizer)
    runs = (model, criterion, optimizer), duplicate((model, criterion, optimizer))
    for each, *rest in runs:
        epoch(each, batches[2:], *rest)
        train(each, loader, *rest)
    assert torch.equal(flat(model), flat(runs[1][0])) and CASE.gap(model) < WITHIN
    assert runs[1][2].result.passes == optimizer.result.passes


@pytest.mark.parametrize("duplicate", COPIES)
def test_a_model_that_holds_its_optimizer(duplicate):
    model, loader, criterion, model.optimizer = arguments = set_up(CASE, CASE.loader())
    epoch(*arguments)
    twin, twin_s_criterion = duplicate((model, criterion))
    assert train(twin, loader, twin_s_criterion, twin.optimizer) == train(*arguments)
    assert torch.equal(flat(twin), flat(model)) and twin.weight is not model.weight


def test_a_deep_copy_shares_the_data():
    loader = CASE.loader(collate_fn=lambda rows: torch.utils.data.default_collate(rows))
    assert copy.deepcopy(set_up(CASE, loader)[-1])._run.arguments.loader is loader


@pytest.mark.filterwarnings(
    "ignore:torch.distributed is (disabled|unavailable)", "ignore:TypedStorage"
)
@pytest.mark.parametrize("through_files", [False, True])
def test_distributed_checkpoint_helpers(through_files, tmp_path):
    def make():
        return set_up(CASE, model=probe(CASE), cache_size=30)[::3]

    (model, optimizer), (second, going_on) = make(), make()
    optimizer.solve(4)
    options = StateDictOptions(cpu_offload=True)
    state = dict(zip("mo", get_state_dict(model, optimizer, options=options), strict=True))
    if through_files:
        dcp.save(state, checkpoint_id=tmp_path)
        state = dict(zip("mo", get_state_dict(second, going_on), strict=True))
        assert going_on.result.passes == 0 and torch.equal(flat(second), flat(probe(CASE)))
        dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(second, going_on, model_state_dict=state["m"], optim_state_dict=state["o"])
    assert going_on.result.passes == 4
    assert going_on.solve().passes == optimizer.solve().passes
    assert torch.equal(flat(second), flat(model)) and probe_gap(CASE, model) < WITHIN


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: lr_scheduler.StepLR(optimizer, 1, gamma=0.0),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 10.0, total_steps=100),
        lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 3),
    ],
)
def test_schedulers_run_and_change_nothing(schedule):
    plain, scheduled = set_up(CASE), set_up(CASE)
    scheduler = schedule(scheduled[-1])

    def scheduled_epoch(*arguments):
        epoch(*arguments)
        scheduler.step()

    assert train(*scheduled, scheduled_epoch) == train(*plain)
    assert torch.equal(flat(scheduled[0]), flat(plain[0]))


def test_a_group_s_lr_is_said_to_have_no_effect():
    model = CASE.model()
    with pytest.warns(UserWarning, match="no learning rate"):
        CASE.optimizer(model, params=[{"params": model.parameters(), "lr": 0.0}])


@pytest.mark.skipif(torch.__version__ < "2.6", reason="optimizers take no named parameters")
def test_groups_are_read_live_after_loading():
    model = CASE.model()
    optimizer = CASE.optimizer(model, params=model.named_parameters())
    optimizer.solve()
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.param_groups[0]["weight_decay"] = 0.5
    assert not optimizer.converged and optimizer.solve().converged
    assert Case(CASE.X, CASE.y, "logistic", 0.5).gap(model) < WITHIN


def test_step_hooks_fire_once_a_step_and_never_in_solve():
    *_, optimizer = arguments = set_up(CASE)
    calls = []
    optimizer.register_step_post_hook(lambda *_: calls.append(1))
    epoch(*arguments)
    optimizer.solve()
    assert len(calls) == 5


def test_weight_decay_is_sgd_s():
    model, _ = CASE.fit(CASE.model(torch.float64), weight_decay=0.1, tol=1e-14)
    before, (x, y) = flat(model), CASE.tensors()
    sgd = torch.optim.SGD(model.parameters(), lr=1.0, weight_decay=0.1)
    epoch(model, [(x.double(), y.double())], CASE.criterion(), sgd)
    assert torch.allclose(flat(model), before, atol=1e-7)


@pytest.mark.parametrize("make", [CASE.model, lambda: Hidden.like(CASE)])
@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_solve_ignores_the_caller_s_modes(make, context):
    model, expected = make(), CASE.fit(make())[0]
    with context():
        CASE.fit(model)
    assert torch.equal(flat(model), flat(expected))
    assert model.weight.grad is None and not model.weight.is_inference()


@pytest.mark.parametrize("make", [CASE.model, lambda: Hidden.like(CASE)])
def test_features_made_under_inference_mode(make):
    with torch.inference_mode():
        dataset = TensorDataset(*(tensor.clone() for tensor in CASE.tensors()))
    assert CASE.gap(CASE.fit(make(), DataLoader(dataset, 64))[0]) < WITHIN


@pytest.mark.filterwarnings("ignore:.*grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("given", ["compiled", "original"])
@pytest.mark.parametrize("make", [CASE.model, lambda: torch.nn.Sequential(CASE.model())])
def test_a_compiled_model(given, make):
    torch.compiler.reset()
    model, criterion, loader = make(), CASE.criterion(), CASE.loader(100)
    compiled = torch.compile(model, backend="aot_eager")
    optimizer = CASE.optimizer(compiled if given == "compiled" else model, loader, criterion)
    assert train(compiled, loader, criterion, optimizer) + 1 == optimizer.result.passes
    assert CASE.gap([*model.modules()][-1]) < WITHIN


def test_hooks_go_with_the_optimizer_or_with_the_end_of_solve():
    model, _, criterion, optimizer = set_up(CASE)
    epoch(model, CASE.loader(), criterion, optimizer)
    fit = weakref.ref(optimizer._fit)
    del optimizer
    gc.collect()
    assert fit() is None and not (model._forward_hooks or criterion._forward_hooks)
    optimizer = CASE.optimizer(model)
    optimizer.solve()
    assert not (model._forward_hooks or model.weight._backward_hooks)
    assert b"torch_reuse" not in pickle.dumps(model)


def test_two_optimizers_of_one_model_take_turns():
    model, loader, criterion, first = set_up(CASE, weight_decay=1.0)
    second = CASE.optimizer(model, loader, criterion)
    train(model, loader, criterion, first)
    assert Case(CASE.X, CASE.y, "logistic", 1.0).gap(model) < WITHIN
    epoch(model, loader, criterion, torch.optim.SGD(model.parameters(), 0.1))
    train(model, loader, criterion, second)
    assert CASE.gap(model) < WITHIN and not first.converged


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("mode", ["reuse", "noisy", "standard"])
def test_the_noise_hook_gives_the_next_trial_point(mode, looped):
    seen, target = [], flat(CASE.fit()[0]).double()

    def noise(solution):
        seen.append(solution.shape)
        return target

    model = CASE.model()
    torch.nn.init.zeros_(model.weight), torch.nn.init.zeros_(model.bias)
    arguments = set_up(CASE, model=model, noise=noise, mode=mode)
    epoch(*arguments) if looped else arguments[-1].solve(2)
    assert set(seen) == (set() if mode == "standard" else {(7,)})
    assert torch.equal(flat(model).double(), target) == (mode != "standard")


@pytest.mark.parametrize("noise", [UniformNoise(1e-5), GridNoise(1e-6, 5)])
def test_small_noise_still_converges(noise):
    model, result = CASE.fit(noise=noise)
    assert result.converged and CASE.gap(model) < WITHIN
    assert not torch.equal(flat(model), flat(CASE.fit()[0]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weight_decay": -1}, "weight_decay must be"),
        ({"cache_size": 0}, "cache_size must be"),
        ({"tol": 2}, "below 1"),
        ({"mode": "fresh"}, "mode must be"),
        ({"sampling": "best"}, "sampling must be"),
        ({"writer": 3}, "writer must be"),
        ({"unpack": "x"}, "unpack must be"),
        ({"distributed": True}, "init_process_group"),
        ({"distributed": "yes"}, "distributed must be"),
        ({"params": [torch.zeros(1, requires_grad=True)]}, "not a parameter of the model"),
    ],
)
def test_bad_options_are_refused_by_the_constructor(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASE.optimizer(CASE.model(), **options)


def test_parameters_in_place_of_the_model_are_refused():
    with pytest.raises(TypeError, match="the model, not its parameters"):
        ReuseCatalyst(CASE.model().parameters(), CASE.loader(), CASE.criterion())
