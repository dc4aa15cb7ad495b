"""Models that plain training accepts are fitted as written, or the user is told why not."""

import copy
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from head_tools import OPTIONS, D, Forward, K, X, Y, fit, loop, plain, solve
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torch_reuse import ReuseCatalyst, regularization_path

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:None of the inputs have requires_grad",
    "ignore:Full backward hook is firing",
    "ignore::torch_reuse.PerformanceWarning",
    "ignore::torch_reuse.ConvergenceWarning",
)
CE = nn.CrossEntropyLoss()
LOADER = DataLoader(TensorDataset(X, Y), 300)


def two_layers(first):
    """``first(layer, x)`` says how the first one is run."""
    layers = {"first": nn.Linear(D, D), "last": nn.Linear(D, K)}
    return Forward(lambda m, x: m.last(first(m.first, x)), **layers)


def reentrant(layer, x):
    return checkpoint(layer, x, use_reentrant=True)


@pytest.mark.parametrize(
    "first",
    [
        reentrant,
        lambda layer, x: reentrant(layer, x.requires_grad_()),
        lambda layer, x: x * (x > layer.bias),
        lambda layer, x: x * layer.bias.sum().item(),
    ],
)
def test_a_gradient_that_is_lost_by_accident_is_named(first):
    with pytest.warns(UserWarning, match=r"depends on .*first\.bias.*use_reentrant=False"):
        fit(two_layers(first), X, Y, CE)


@pytest.mark.parametrize(
    "first",
    [
        torch.no_grad()(reentrant),
        lambda layer, x: reentrant(layer, x).detach(),
        lambda layer, x: F.linear(x, layer.weight.data),
        lambda layer, x: torch.inference_mode()(layer)(x).clone(),
        lambda layer, x: x.to(layer.weight) + torch.zeros_like(layer.bias),
    ],
)
def test_one_that_the_user_cuts_off_is_not(first):
    assert fit(two_layers(first), X, Y, CE).engine == "closed_form"


@pytest.mark.parametrize("drops", [False, True])
def test_a_gradient_that_a_function_drops_is_named(drops, recwarn):
    class Add(torch.autograd.Function):
        @staticmethod
        def forward(_, x, other):
            return x + other

        @staticmethod
        def backward(_, gradient):
            return gradient, None if drops else gradient

    model = two_layers(lambda layer, x: Add.apply(x, layer(x)))
    ReuseCatalyst(model, LOADER, CE).solve(1)
    said = "first.weight, first.bias, but an autograd.Function"
    assert any(said in str(warning.message) for warning in recwarn) == drops


def test_a_checkpoint_is_recomputed_with_the_trial_parameters():
    def block(layer, x):
        return layer(layer(x).tanh()).tanh()

    whole = two_layers(block)
    saving = copy.deepcopy(whole)
    saving.function = lambda m, x: m.last(checkpoint(block, m.first, x, use_reentrant=False))
    optimizers = (ReuseCatalyst(m, [(X[:99], Y[:99])], CE, **OPTIONS) for m in (whole, saving))
    expected, found = ([p.gradient_norm for p in o.solve(3).history] for o in optimizers)
    assert found == pytest.approx(expected, rel=1e-3)


def in_inference_mode(make):
    return lambda: torch.inference_mode()(make)()


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: two_layers(lambda f, x: reentrant(torch.tanh, f(x))), "use_reentrant=False"),
        (lambda: Forward(lambda m, x: reentrant(m.f, x), f=nn.Linear(D, K)), "use_reentrant=False"),
        (lambda: two_layers(lambda f, x: f(x).sigmoid().mul_(2)), "inplace=False"),
        (lambda: two_layers(lambda f, x: torch.inference_mode()(f)(x)), "use no_grad"),
        (lambda: two_layers(lambda f, x: f(x[:, 1:])), "called on the loader's inputs"),
        (in_inference_mode(lambda: two_layers(lambda f, x: f(x))), "inference_mode"),
        (in_inference_mode(lambda: nn.Sequential(nn.Tanh(), nn.Linear(D, K))), "inference_mode"),
        (lambda: nn.Linear(D, K, device="meta"), "meta device"),
        (lambda: Forward(lambda m, x: m.a(x), a=nn.LazyLinear(K), b=nn.LazyLinear(1)), "b.weight"),
    ],
)
def test_a_model_that_cannot_work_gets_our_error(make, cause):
    with pytest.raises(ValueError, match=cause):
        fit(make(), X, Y, CE)


def test_a_layer_made_in_inference_mode_is_fitted():
    expected = plain(CE, Y).objective
    with torch.inference_mode():
        assert fit(nn.Linear(D, K), X, Y, CE).objective == pytest.approx(expected, abs=2e-6)


def on_the_output(model, hook):
    def register(module, inputs, z):
        if z.requires_grad:
            z.register_hook(hook)

    model.register_forward_hook(register)


def afterwards(model, hook):
    model.bias.register_post_accumulate_grad_hook(lambda p: setattr(p, "grad", hook(p.grad)))


def on_the_module(model, hook):
    model.register_full_backward_pre_hook(lambda _, gradients: (hook(gradients[0]),))


def masked(gradient):
    return gradient * (torch.arange(gradient.shape[-1]) > 0)


PLACES = {
    r"of weight \(masked\)": lambda model, hook: model.weight.register_hook(hook),
    "of bias": afterwards,
    "of the model": on_the_module,
    r"gradient \(masked\)": on_the_output,
}


@pytest.mark.parametrize("name", PLACES)
def test_a_hook_is_named_only_if_it_changes_a_gradient(name):
    model = nn.Linear(D, K)
    PLACES[name](model, torch.clone)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(model, X, Y, CE).engine == "closed_form"
    PLACES[name](model, masked)
    with pytest.warns(Warning, match=name):
        ReuseCatalyst(model, LOADER, CE).solve(1)


@pytest.mark.parametrize("loader", [LOADER, [(X[:300].clone(), Y[:300]), (X[300:] + 0, Y[300:])]])
@pytest.mark.parametrize("first", [torch.relu_, lambda x: x.sub_(1)])
def test_a_loop_whose_model_changes_its_input_in_place(first, loader):
    expected = fit(nn.Linear(D, K), first(X.clone()), Y, CE).objective
    model = Forward(lambda m, x: m.layer(first(x)), layer=nn.Linear(D, K))
    assert loop(model, loader, CE)[0].objective == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(
    "run",
    [
        solve,
        lambda *problem: loop(*problem)[0],
        lambda *problem: regularization_path(*problem, OPTIONS["weight_decay"]).results[0],
    ],
)
def test_lazy_layers_take_their_shapes_from_the_data(run):
    result = run(nn.Sequential(nn.Flatten(), nn.LazyLinear(K)), LOADER, CE)
    assert result.objective == pytest.approx(plain(CE, Y).objective, abs=2e-6)


def test_a_compiled_step():
    model = nn.Linear(D, K)
    optimizer = ReuseCatalyst(model, LOADER, CE, **OPTIONS)

    @torch.compile(backend="eager")
    def step():
        optimizer.step()
        optimizer.zero_grad()

    for x, y in 30 * list(LOADER):
        CE(model(x), y).backward()
        step()
    assert optimizer.result.objective == pytest.approx(plain(CE, Y).objective, abs=2e-6)


def settings():
    cuda = torch.backends.cuda
    kernels = cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled(), cuda.math_sdp_enabled()
    return kernels, torch.backends.cudnn.enabled, list(warnings.filters)


@pytest.mark.parametrize("changed", [0, 2])
def test_fits_that_overlap_in_two_threads_leave_the_settings_alone(changed):
    """The second fit enters a changed setting after the first, and leaves it last."""
    inside, done = [threading.Event(), threading.Event()], threading.Event()
    ReuseCatalyst(two_layers(lambda f, x: f(x)), LOADER, CE).solve(1)  # imports add filters
    before = settings()

    def work(thread):
        def pausing(value):
            if settings()[changed] != before[changed] and not inside[thread].is_set():
                inside[thread].set()
                assert (done if thread else inside[1]).wait(60)
            return value

        def criterion(z, y):
            return CE(pausing(z), y)

        assert not thread or inside[0].wait(60)
        model = two_layers(lambda f, x: f(pausing(x)))
        ReuseCatalyst(model, LOADER, criterion if changed else CE).solve(1)
        done.set()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(2)))
    assert inside[1].is_set() and settings() == before


def test_biases_are_known_by_what_they_do():
    def function(m, x):
        x = m.norm((1 + m.bias_gain) * x + m.shift).unflatten(1, (2, 4))
        x = m.attention(x, x, x)[0] + m.positions + m.position_bias[:, [1, 0, 3, 2]]
        return m.recurrent(x)[0][:, -1] @ m.gender_bias_direction + m.b

    shapes = {"bias_gain": (D,), "shift": (1, D), "b": (K,), "gender_bias_direction": (2, K)}
    shapes |= {"positions": (2, 4), "position_bias": (2, 4)}
    model = Forward(
        function,
        norm=nn.LayerNorm(D),
        attention=nn.MultiheadAttention(4, 1, batch_first=True),
        recurrent=nn.GRU(4, 2, batch_first=True),
        **{name: nn.Parameter(torch.randn(shape)) for name, shape in shapes.items()},
    )
    # Bounds hold for every parameter but the biases.
    ReuseCatalyst(model, [(X[:20], Y[:20])], CE, lower_bounds=5, upper_bounds=5).solve(2)
    assert {name for name, p in model.named_parameters() if (p != 5).any()} == {
        *("shift", "b", "position_bias", "norm.bias", "recurrent.bias_ih_l0"),
        *("recurrent.bias_hh_l0", "attention.in_proj_bias", "attention.out_proj.bias"),
    }


def test_a_head_s_weight_is_penalised_whatever_its_name():
    model = Forward(lambda m, x: x @ m.bias, bias=nn.Parameter(torch.ones(D, K)))
    assert fit(model, X, Y, CE, l1=100).converged and not model.bias.any()
