"""The user's own loop, with all that users do in and around it."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from loop_tools import (
    WITHIN,
    Hidden,
    Rows,
    epoch,
    flat,
    part,
    probe,
    probe_gap,
    set_up,
    shuffled,
    train,
)
from reference import CRITERIA, Case, make_case
from torch import nn
from torch.utils.data import TensorDataset

from torch_reuse import ConvergenceWarning

pytestmark = pytest.mark.usefixtures("app")
CASE = make_case(rows=300)


def looping(loss_of):
    """An epoch whose loss is ``loss_of(model, criterion, x, y)``."""

    def one_epoch(model, loader, criterion, optimizer):
        for x, y in loader:
            optimizer.zero_grad()
            loss_of(model, criterion, x, y).backward()
            optimizer.step()

    return one_epoch


def with_validation(model, loader, criterion, optimizer):
    model.train()
    epoch(model, loader, criterion, optimizer)
    model.eval()
    x, y = loader.dataset[:9]
    with torch.no_grad():
        criterion(model(x + 1), y)
    with torch.inference_mode():
        model(x + 2)
    criterion(model(x + 3), y)  # no backward follows
    x = (x + 4).requires_grad_()
    torch.autograd.grad(model(x).sum(), x)  # a saliency map


@pytest.mark.parametrize("loss", CRITERIA)
def test_an_epoch_is_a_pass(loss):
    case = make_case(loss, rows=4100, width=12, decay_bias=False)
    _, solved = case.fit()
    model, *_, optimizer = arguments = set_up(case, shuffled(case.dataset(), 512))
    epochs = train(*arguments, with_validation)
    assert case.gap(model) < WITHIN
    assert optimizer.result.objective == pytest.approx(case.objective(model), rel=1e-6)
    assert epochs <= solved.passes and optimizer.result.passes == epochs + 1
    assert optimizer.result.rows_sampled == 410


def test_parameters_move_at_the_last_step_only_and_never_uphill():
    model, loader, criterion, optimizer = set_up(CASE, cache_size=3)
    values = [CASE.objective(model)]
    for _ in range(8):
        before = flat(model)
        for x, y in loader:
            assert torch.equal(flat(model), before)
            epoch(model, [(x, y)], criterion, optimizer)
        values.append(CASE.objective(model))
    assert values == sorted(values, reverse=True) and values[-1] < values[0]


def with_closure(model, loader, criterion, optimizer):
    for x, y in loader:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            loss = criterion(model(x), y)
            loss.backward()
            return loss

        with torch.no_grad():
            expected = criterion(model(x), y)
            assert optimizer.step(closure) == expected


def accumulating(model, loader, criterion, optimizer):
    for index, (x, y) in enumerate(loader, 1):
        (criterion(model(x), y) / 3).backward()
        if index % 3 == 0 or index == len(loader):
            optimizer.step()
            optimizer.zero_grad()


def one_backward(model, loader, criterion, optimizer):
    optimizer.zero_grad()
    sum(criterion(model(x), y) for x, y in loader).backward()
    optimizer.step()


def never_zeroing(model, loader, criterion, optimizer):
    model.weight.grad = torch.full_like(model.weight, 1e3)
    for x, y in loader:
        criterion(model(x), y).backward()
        optimizer.step()


def clipping(model, loader, criterion, optimizer):
    for x, y in loader:
        loss = criterion(model(x), y)
        model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1e-3)
        optimizer.step()
        optimizer.step()


def scaling(model, loader, criterion, optimizer):
    scaler = torch.amp.GradScaler("cpu")
    for x, y in loader:
        optimizer.zero_grad()
        scaler.scale(criterion(model(x), y)).backward()
        scaler.step(optimizer)
        scaler.update()


def autocasting(model, loader, criterion, optimizer):
    for x, y in loader:
        with torch.autocast("cpu", dtype=torch.bfloat16):
            epoch(model, [(x, y)], criterion, optimizer)


@pytest.mark.parametrize(
    "one_epoch",
    [
        with_closure,
        accumulating,
        one_backward,
        never_zeroing,
        clipping,
        scaling,
        autocasting,
        looping(lambda model, criterion, x, y: criterion(model(x).squeeze(1), y.view(-1))),
        looping(lambda model, criterion, x, y: criterion(input=model(input=x), target=y)),
    ],
)
def test_loops_that_give_the_plain_loop_s_fit(one_epoch):
    plain, other = set_up(CASE), set_up(CASE)
    assert train(*other, one_epoch) == train(*plain)
    assert other[-1].result.passes == plain[-1].result.passes
    assert torch.allclose(flat(other[0]), flat(plain[0]), atol=1e-6)
    assert CASE.gap(other[0]) < WITHIN


def test_accumulation_across_the_end_of_an_epoch():
    model, loader, criterion, optimizer = set_up(CASE)
    for index, (x, y) in enumerate(itertools.chain(*[loader] * 12), 1):
        (criterion(model(x), y) / 4).backward()
        if index % 4 == 0:
            optimizer.step()
            optimizer.zero_grad()
    assert optimizer.converged and CASE.gap(model) < WITHIN


def test_a_functional_loss_costs_a_counted_second_pass():
    rows = Rows(CASE)
    arguments = set_up(CASE, shuffled(rows), cache_size=50)
    function = nn.functional.binary_cross_entropy_with_logits
    epochs = train(*arguments, looping(lambda model, _, x, y: function(model(x), y)))
    assert CASE.gap(arguments[0]) < WITHIN
    assert rows.reads.min() == arguments[-1].result.passes == 2 * epochs + 1


def test_class_weights_and_ignored_labels():
    case = make_case("softmax", rows=300)
    x, y = case.tensors()
    y = torch.where(torch.arange(300) % 7 == 0, -100, y)
    criterion = nn.CrossEntropyLoss(torch.tensor([1.0, 5.0, 2.0, 1.0]))
    model, loader = case.model(), shuffled(TensorDataset(x, y))
    train(model, loader, criterion, case.optimizer(model, loader, criterion))
    kept = np.flatnonzero(y >= 0)
    repeated = np.repeat(kept, np.array([1, 5, 2, 1])[case.y[kept]])
    assert Case(case.X[repeated], case.y[repeated], "softmax", case.l2, True, 4).gap(model) < WITHIN


@pytest.mark.parametrize("dtype", [np.float64, np.float16])
def test_data_cast_to_float32_in_the_loop(dtype):
    case = make_case(rows=300, dtype=dtype)
    model, *_, optimizer = arguments = set_up(case, model=case.model(torch.float32), cache_size=50)
    cast = looping(lambda f, criterion, x, y: criterion(f(x.float()), y.float()))
    assert train(*arguments, cast) + 1 == optimizer.result.passes
    assert case.gap(model) < WITHIN


def test_images_flattened_and_cast_in_the_loop():
    pixels = np.clip(CASE.X * 4 + 20, 0, 255).astype(np.uint8)
    case = Case(pixels.astype(np.float32), CASE.y, "logistic", CASE.l2)
    dataset = TensorDataset(
        torch.from_numpy(pixels).view(-1, 2, 3), torch.from_numpy(CASE.y).long()
    )
    model, *_, optimizer = arguments = set_up(case, shuffled(dataset))
    cast = looping(lambda f, criterion, x, y: criterion(f(x.flatten(1).float())[:, 0], y.float()))
    assert train(*arguments, cast) + 1 == optimizer.result.passes
    assert case.gap(model) < WITHIN


@pytest.mark.filterwarnings("ignore:Using a target size")
def test_a_loop_that_broadcasts_gets_the_intended_fit():
    case = make_case("squared", rows=300)
    arguments = set_up(case, shuffled(TensorDataset(*map(torch.from_numpy, (case.X, case.y)))))
    train(*arguments)
    assert case.gap(arguments[0]) < WITHIN


def test_autograd_models_and_probes():
    hidden, probed = set_up(CASE, model=Hidden.like(CASE)), set_up(CASE, model=probe(CASE))
    train(*hidden)
    train(*probed)
    assert CASE.gap(hidden[0]) < WITHIN and probe_gap(CASE, probed[0]) < WITHIN


def test_after_one_short_epoch_the_loop_falls_back_into_step():
    model, loader, criterion, optimizer = set_up(CASE, cache_size=20)
    epoch(model, itertools.islice(loader, 2), criterion, optimizer)
    with pytest.warns(UserWarning, match="cut short"):
        epoch(model, loader, criterion, optimizer)
    before = optimizer.result.passes
    epochs = train(model, loader, criterion, optimizer)
    assert len(optimizer.result.history) == optimizer.result.passes == before + epochs
    assert CASE.gap(model) < WITHIN


def test_every_epoch_cut_short():
    def short(model, loader, *rest):
        epoch(model, itertools.islice(loader, 3), *rest)

    arguments = set_up(CASE)
    with pytest.warns(UserWarning, match="cut short"):
        train(*arguments, short)
    assert CASE.gap(arguments[0]) < WITHIN


@pytest.mark.parametrize(
    "loss_of",
    [
        lambda model, criterion, x, y: nn.functional.mse_loss(model(x), y),
        lambda model, criterion, x, y: criterion(model(x).sigmoid(), y),
        lambda model, criterion, x, y: criterion(model(x), 1 - y),
        lambda model, criterion, x, y: criterion(model(x), y) + model.weight.square().sum(),
        lambda model, criterion, x, y: criterion(model(2 * x), y),
    ],
)
def test_another_loss_is_refused_before_the_model_moves(loss_of):
    arguments = set_up(CASE)
    with pytest.raises(ValueError, match="differs from the criterion|does not yield"):
        train(*arguments, looping(loss_of), most=1)
    assert torch.equal(flat(arguments[0]), flat(CASE.model()))


@pytest.mark.parametrize(
    "loss_of",
    [
        lambda model, criterion, x, y: 3 * criterion(model(x), y),
        lambda model, criterion, x, y: criterion(model(x), y) + 1e-3 * model.weight.square().sum(),
    ],
)
def test_a_slightly_different_loss_gets_a_warning(loss_of):
    arguments = set_up(CASE)
    with pytest.warns(UserWarning, match="differs from the criterion"):
        train(*arguments, looping(loss_of))
    assert CASE.gap(arguments[0]) < WITHIN


@pytest.mark.filterwarnings("ignore::torch_reuse.ConvergenceWarning")
@pytest.mark.parametrize("loss", CRITERIA)
@pytest.mark.parametrize("scale, mean", [(1e-4, 0), (30, 0), (10, 2000), (1e3, 1e7)])
@pytest.mark.parametrize("one_epoch", [epoch, autocasting])
def test_rounding_in_the_loop_raises_no_alarm(loss, scale, mean, one_epoch):
    case = make_case(loss, rows=200, decay_bias=False)
    case.X[:, :2] = case.X[:, :2] * scale + mean
    model, _ = case.fit(tol=1e-2)
    model, *_, optimizer = arguments = set_up(case, case.loader(200), model, tol=1e-9)
    for _ in range(8):
        one_epoch(*arguments)
    assert optimizer.result.objective == pytest.approx(case.objective(model), rel=1e-6)


def test_a_model_that_the_optimizer_was_not_given():
    bypass = looping(lambda model, criterion, x, y: criterion(model.forward(x), y))
    with pytest.raises(RuntimeError, match="not model.forward"):
        train(*set_up(CASE), bypass, most=1)


@pytest.mark.parametrize("solved", [False, True])
def test_steps_after_convergence_change_nothing(solved):
    model, *_, optimizer = arguments = set_up(CASE)
    optimizer.solve() if solved else train(*arguments)
    before, result = flat(model), optimizer.result
    clipping(*arguments)
    epoch(*arguments)
    assert torch.equal(flat(model), before) and optimizer.result == result == optimizer.solve()


def test_solve_and_the_loop_take_turns():
    model, *_, optimizer = arguments = set_up(CASE, cache_size=20)
    epoch(*arguments)
    with pytest.warns(ConvergenceWarning):
        optimizer.solve(2)
    train(*arguments)
    assert optimizer.result.passes == CASE.fit(cache_size=20)[1].passes
    assert CASE.gap(model) < WITHIN


@pytest.mark.parametrize("go_on", ["loop", "solve"])
def test_parameters_changed_by_the_user(go_on):
    model, *_, optimizer = arguments = set_up(CASE, cache_size=50)
    train(*arguments)
    model.weight.data += 1
    assert not optimizer.converged and optimizer.result.rows_sampled == 50
    train(*arguments) if go_on == "loop" else optimizer.solve()
    assert CASE.gap(model) < WITHIN and optimizer.result.rows_sampled == 50


def test_parameters_changed_within_an_epoch():
    model, loader, criterion, optimizer = arguments = set_up(CASE)
    batches = list(loader)
    epoch(model, batches[:2], criterion, optimizer)
    model.weight.data += 1
    epoch(model, batches[2:], criterion, optimizer)
    assert optimizer.result.objective == pytest.approx(CASE.objective(model), rel=1e-9)
    train(*arguments)
    assert CASE.gap(model) < WITHIN


def test_a_change_after_every_epoch_does_not_stop_progress():
    model, *_, optimizer = arguments = set_up(CASE)
    for index in range(8):
        optimizer.param_groups[0]["weight_decay"] = CASE.l2 * (1 + 2.0**-index / 100)
        epoch(*arguments)
    assert CASE.gap(model) < WITHIN


@pytest.mark.parametrize("change", [lambda w: w * 2, lambda w: w.flip(1), lambda w: w.flip(0)])
def test_a_changed_backbone_is_noticed_and_keeps_the_cached_rows(change):
    model, *_, optimizer = arguments = set_up(CASE, model=probe(CASE), cache_size=50)
    train(*arguments)
    model[0].weight.data.copy_(change(model[0].weight.data))
    assert not optimizer.converged
    train(*arguments)
    assert probe_gap(CASE, model) < WITHIN and optimizer.result.rows_sampled == 50


def test_a_changed_criterion_is_noticed():
    model, _, criterion, optimizer = set_up(CASE)
    optimizer.solve()
    criterion.reduction = "sum"
    assert not optimizer.converged
    optimizer.solve()
    assert Case(CASE.X, CASE.y, "logistic", CASE.l2 / 300).gap(model) < WITHIN


def test_groups_set_their_own_penalties():
    model = CASE.model()
    groups = [{"params": [model.bias], "weight_decay": 0}, {"params": [model.weight]}]
    train(*set_up(CASE, model=model, params=groups, weight_decay=0.3))
    assert Case(CASE.X, CASE.y, "logistic", 0.3, decay_bias=False).gap(model) < WITHIN


@pytest.mark.parametrize("by_group", [False, True])
def test_a_frozen_parameter_stays_and_can_join_later(by_group):
    model = CASE.model()
    model.bias.requires_grad_(by_group)
    params = [model.weight] if by_group else None
    *_, optimizer = arguments = set_up(CASE, model=model, params=params, cache_size=50)
    train(*arguments)
    assert torch.equal(model.bias, CASE.model().bias)
    x, y = CASE.tensors()
    (slope,) = torch.autograd.grad(CASE.criterion()(model(x), y), model.weight)
    assert (slope + CASE.l2 * model.weight).norm() < 3e-4
    optimizer.add_param_group({"params": [model.bias]}) if by_group else model.requires_grad_()
    assert not optimizer.converged
    train(*arguments)
    assert CASE.gap(model) < WITHIN and optimizer.result.rows_sampled == 50


def test_a_lightning_trainer_fits_and_resumes(tmp_path):
    lightning = pytest.importorskip("lightning")
    loader = shuffled(CASE.dataset())

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.linear, self.criterion = CASE.model(), CASE.criterion()

        def training_step(self, batch, _):
            return self.criterion(self.linear(batch[0]), batch[1])

        def validation_step(self, batch, _):
            return self.criterion(self.linear(batch[0] + 1), batch[1])

        def configure_optimizers(self):
            return CASE.optimizer(self.linear, loader, self.criterion, cache_size=30)

        def on_train_epoch_start(self):
            assert not self.optimizers().converged

        def on_train_epoch_end(self):
            self.trainer.should_stop = self.optimizers().converged

    def fit(epochs, **options):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        module, trainer = (
            Module(),
            lightning.Trainer(
                max_epochs=epochs, accelerator="cpu", default_root_dir=tmp_path, **quiet
            ),
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(module, loader, CASE.loader(), **options)
        return module.linear, trainer

    _, first = fit(2)
    model, trainer = fit(50, ckpt_path=first.checkpoint_callback.best_model_path)
    passes = CASE.fit(cache_size=30)[1].passes
    assert trainer.optimizers[0].result.passes == passes == trainer.current_epoch + 1
    assert CASE.gap(model) < WITHIN


def test_row_weights_and_a_summed_loss():
    counts = torch.arange(300) % 3
    loader = shuffled(TensorDataset(*CASE.tensors(), counts.float()))
    model, criterion = CASE.model(), nn.BCEWithLogitsLoss(reduction="sum")
    optimizer = CASE.optimizer(model, loader, criterion, weight_decay=300 * CASE.l2)

    def unweighted(model, loader, *rest):
        epoch(model, (batch[:2] for batch in loader), *rest)

    with pytest.warns(UserWarning, match="third item"):
        train(model, loader, criterion, optimizer, unweighted)
    assert part(CASE, np.repeat(np.arange(300), counts)).gap(model) < WITHIN


def test_a_model_with_two_inputs():
    class Joining(nn.Sequential):
        def forward(self, left, right):
            return super().forward(torch.cat([left, right], 1))

    def halves(x):
        return x[:, :2], x[:, 2:]

    model = Joining(CASE.model())
    *_, optimizer = arguments = set_up(CASE, model=model, unpack=lambda b: (halves(b[0]), b[1]))
    epochs = train(*arguments, looping(lambda f, criterion, x, y: criterion(f(*halves(x)), y)))
    assert CASE.gap(model[0]) < WITHIN and optimizer.result.passes == epochs + 1
