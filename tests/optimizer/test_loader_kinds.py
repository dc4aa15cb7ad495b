"""Every kind of loader gives the optimum of exactly its rows, or is refused."""

import itertools

import numpy as np
import pytest
import torch
from loop_tools import WITHIN, Hidden, Rows, Stream, flat, part, set_up, shuffled, train
from reference import Case, make_case
from torch import nn
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from torch_reuse import ArrayDataset, ConvergenceWarning, ReuseCatalyst
from torch_reuse._fit import sampler

pytestmark = pytest.mark.usefixtures("each_solver")
CASE = make_case(rows=300)
X, Y = CASE.tensors()
ROWS = range(len(X))
UNEVEN = [list(range(200, 300)), [0], list(range(199, 0, -1))]


def stack(items):
    return tuple(torch.stack(column) for column in zip(*items, strict=True))


def among_junk():
    """The rows at odd places, with NaN between them."""
    x, y = torch.full((600, X.shape[1]), torch.nan), torch.full((600, 1), torch.nan)
    x[1::2], y[1::2] = X, Y
    return TensorDataset(x, y)


LOADERS = {
    "shuffled": lambda: shuffled(CASE.dataset()),
    "row by row": lambda: shuffled(Rows(CASE)),
    "arrays": lambda: shuffled(ArrayDataset(CASE.X, CASE.y[:, None])),
    "batch_sampler": lambda: DataLoader(
        among_junk(), batch_sampler=[[2 * i + 1 for i in b] for b in UNEVEN]
    ),
    "sampler of batches": lambda: DataLoader(
        CASE.dataset(), None, sampler=BatchSampler(RandomSampler(ROWS), 64, False)
    ),
    "list as sampler of batches": lambda: DataLoader(Rows(CASE), None, sampler=UNEVEN),
    "items are batches": lambda: DataLoader(list(CASE.loader()), None, shuffle=True),
    "list of batches": lambda: list(CASE.loader()),
    "custom collate": lambda: shuffled(CASE.dataset(), collate_fn=lambda items: stack(items)),
    "subset": lambda: shuffled(Subset(among_junk(), list(range(599, 0, -2)))),
    "subset of a list": lambda: shuffled(Subset(list(among_junk()), range(1, 600, 2))),
    "subset sampler": lambda: DataLoader(
        among_junk(), 64, sampler=SubsetRandomSampler(torch.arange(1, 600, 2))
    ),
    "concatenation": lambda: shuffled(
        ConcatDataset([Subset(CASE.dataset(), range(100, 300)), part(CASE, slice(100)).dataset()])
    ),
    "mixed concatenation": lambda: shuffled(
        ConcatDataset([Rows(part(CASE, slice(100))), part(CASE, slice(100, 300)).dataset()])
    ),
    "stream": lambda: DataLoader(Stream(CASE), 64),
    "shuffled stream": lambda: DataLoader(Stream(CASE, shuffle=True), 64),
}
OPTIONS = [
    {},
    {"cache_size": 60},
    {"cache_size": 60, "mode": "standard", "sampling": "smoothness"},
    {"cache_size": 60, "mode": "noisy", "sampling": "sqrt_smoothness"},
    {"cache_size": 60, "mode": "standard"},
    {"cache_size": 60, "sampling": "smoothness"},
]


@pytest.mark.parametrize("kind", LOADERS)
def test_solve_in_every_mode(kind):
    for options in OPTIONS:
        model, result = CASE.fit(loader=LOADERS[kind](), **options)
        assert result.converged and CASE.gap(model) < WITHIN, options
        assert result.objective == pytest.approx(CASE.objective(model), rel=1e-7)
        if "mode" in options:
            assert 60 < result.rows_sampled <= 300
        else:
            assert result.rows_sampled == options.get("cache_size", 300)


@pytest.mark.parametrize("kind", LOADERS)
def test_the_ordinary_loop(kind):
    for options in OPTIONS[1:3]:
        arguments = set_up(CASE, LOADERS[kind](), **options)
        train(*arguments)
        assert CASE.gap(arguments[0]) < WITHIN, options


def test_unbatched_rows_and_a_bare_dataset():
    few = part(CASE, slice(40))
    for loader in (DataLoader(few.dataset(), None), few.dataset(), Stream(few)):
        assert few.gap(few.fit(loader=loader)[0]) < WITHIN
    arguments = set_up(few, DataLoader(few.dataset(), None))
    train(*arguments)
    assert few.gap(arguments[0]) < WITHIN


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
@pytest.mark.parametrize("kind", ["rows", "stream", "unsharded stream"])
def test_persistent_workers_under_a_loop_in_progress(kind):
    dataset = Rows(CASE) if kind == "rows" else Stream(CASE, sharded=kind == "stream")
    arguments = set_up(CASE, DataLoader(dataset, 64, num_workers=2, persistent_workers=True))
    epochs = train(*arguments)
    assert CASE.gap(arguments[0]) < WITHIN
    assert arguments[-1].result.passes == epochs + 1


def test_unpack_picks_from_dict_batches():
    loader = shuffled([{"x": x, "y": y, "id": "row"} for x, y in CASE.dataset()])
    with pytest.raises(TypeError, match="unpack="):
        CASE.fit(loader=shuffled([{"x": x, "answer": y} for x, y in CASE.dataset()]))
    assert CASE.gap(CASE.fit(loader=loader, unpack=lambda b: (b["x"], b["y"]))[0]) < WITHIN

    def dict_epoch(model, loader, criterion, optimizer):
        for batch in loader:
            optimizer.zero_grad()
            criterion(model(batch["x"]), batch["y"]).backward()
            optimizer.step()

    arguments = set_up(CASE, loader, unpack=lambda b: (b["x"], b["y"]))
    train(*arguments, dict_epoch)
    assert CASE.gap(arguments[0]) < WITHIN


@pytest.mark.parametrize("kind", [TensorDataset, ArrayDataset])
def test_unpack_may_work_in_place(kind):
    def halve(batch):
        x, y = batch
        return x.div_(2), y

    doubled = 2 * X
    assert CASE.gap(CASE.fit(loader=shuffled(kind(doubled, Y)), unpack=halve)[0]) < WITHIN
    assert torch.equal(doubled, 2 * X)


def test_rows_are_fetched_as_the_loader_would():
    class Bulk(Rows):
        def __getitem__(self, index):
            raise AssertionError("__getitems__ comes first")

        def __getitems__(self, indices):
            return [(self.x[index], self.y[index]) for index in indices]

    assert CASE.gap(CASE.fit(loader=shuffled(Bulk(CASE)))[0]) < WITHIN


def test_python_numbers_as_targets():
    rows = [(x, float(y)) for x, y in CASE.dataset()]
    assert CASE.gap(CASE.fit(loader=shuffled(rows))[0]) < WITHIN


def test_tensor_datasets_are_sliced(monkeypatch):
    monkeypatch.setattr(TensorDataset, "__getitem__", None)
    for kind in ("shuffled", "subset", "concatenation"):
        assert CASE.gap(CASE.fit(loader=LOADERS[kind]())[0]) < WITHIN


@pytest.mark.parametrize("looped", [False, True])
def test_passes_and_rows_sampled_are_true_counts(looped):
    rows = Rows(CASE)
    arguments = set_up(CASE, shuffled(rows), cache_size=50)
    train(*arguments) if looped else arguments[-1].solve()
    result = arguments[-1].result
    assert result.rows_sampled == 50
    assert sorted(rows.reads) == [result.passes] * 250 + [result.passes + 1] * 50
    assert np.flatnonzero(rows.reads > result.passes).max() > 250  # not the first rows


def test_true_counts_when_every_sub_problem_draws():
    rows = Rows(CASE)
    _, result = CASE.fit(loader=shuffled(rows), cache_size=50, mode="standard")
    assert rows.reads.min() == result.passes
    assert (rows.reads > result.passes).sum() == result.rows_sampled > 50


@pytest.mark.parametrize("options", OPTIONS[:3])
def test_a_stream_fills_the_cache_within_its_counted_passes(options):
    stream = Stream(CASE)
    _, result = CASE.fit(loader=DataLoader(stream, 64), **options)
    assert result.passes == result.history[-1].passes
    assert stream.sweeps == (2 if result.solver == "in_memory" else result.passes)


def test_a_long_stream_caches_a_tenth_from_all_along_it():
    case = make_case(rows=30_000, width=3)
    model, _, _, optimizer = set_up(
        case, list(zip(*(t.split(999) for t in case.tensors()), strict=True))
    )
    assert optimizer.solve().rows_sampled == 3000 and case.gap(model) < WITHIN
    thirds = torch.bincount(optimizer._fit.queries.keys() // 10_000)
    assert thirds.tolist() == pytest.approx([1000] * 3, abs=120)


@pytest.mark.parametrize("looped", [False, True])
def test_rows_outside_the_sampler_are_never_read(looped):
    rows, inside = Rows(CASE), list(range(1, 300, 3))
    arguments = set_up(CASE, DataLoader(rows, 32, sampler=SubsetRandomSampler(inside)))
    train(*arguments) if looped else arguments[-1].solve()
    assert np.flatnonzero(rows.reads).tolist() == inside
    assert part(CASE, inside).gap(arguments[0]) < WITHIN


def test_repeated_indices_count_as_often_as_they_come():
    indices = [*ROWS, *range(50), *range(50)]
    model, _ = CASE.fit(loader=DataLoader(CASE.dataset(), 64, sampler=SubsetRandomSampler(indices)))
    assert part(CASE, indices).gap(model) < WITHIN < CASE.gap(model)


@pytest.mark.parametrize(
    "make", [shuffled, lambda _, **options: DataLoader(Stream(CASE), 64, **options)]
)
def test_drop_last_still_fits_every_row(make):
    loader = make(CASE.dataset(), drop_last=True)
    assert CASE.gap(CASE.fit(loader=loader)[0]) < WITHIN
    arguments = set_up(CASE, loader)
    with pytest.warns(UserWarning, match="drop_last"):
        train(*arguments)
    assert CASE.gap(arguments[0]) < WITHIN


def test_drop_last_without_shuffling_leaves_the_tail_out():
    with pytest.warns(UserWarning, match="last 44 rows"):
        arguments = set_up(CASE, CASE.loader(drop_last=True))
    train(*arguments)
    assert part(CASE, slice(256)).gap(arguments[0]) < WITHIN


class Augmented(Rows):
    def __getitem__(self, index):
        return self.x[index] + 1e-3 * torch.randn(self.x.shape[1]), self.y[index]


class Endless:
    def __iter__(self):
        return itertools.cycle(ROWS)


class Changing:
    def __iter__(self):
        return iter(torch.randint(300, (100,)).tolist())


def with_sampler(sampler, dataset=None):
    return DataLoader(dataset or CASE.dataset(), 64, sampler=sampler)


REFUSED = {
    "WeightedRandomSampler draws other": lambda: with_sampler(
        WeightedRandomSampler([1] * 300, 300)
    ),
    "RandomSampler draws other": lambda: with_sampler(RandomSampler(ROWS, replacement=True)),
    "Changing yields other rows": lambda: with_sampler(Changing()),
    "Endless does not seem to end": lambda: with_sampler(Endless()),
    "random augmentation": lambda: shuffled(Augmented(CASE)),
    "iterated many times": lambda: iter(CASE.loader()),
    "loader is empty: it": lambda: [],
    "empty: drop_last": lambda: CASE.loader(512, drop_last=True),
    "rows 0 to 300 of": lambda: with_sampler([0, 300], ConcatDataset([CASE.dataset()])),
    "takes 6 features a row": lambda: [(X, Y), (X[:, :4], Y)],
    "some rows have a weight": lambda: [(X, Y), (X, Y, torch.ones(300))],
    "made 295 rows from 300": lambda: CASE.loader(collate_fn=lambda items: stack(items[1:])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_loaders_leave_the_model_alone(message):
    model = CASE.model()
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        CASE.fit(model, REFUSED[message]())
    assert torch.equal(flat(model), flat(CASE.model()))


@pytest.mark.parametrize(
    "make, row",
    [
        (shuffled, 250),
        (lambda data: shuffled(list(data)), 250),
        (lambda data: list(DataLoader(data, 64)), 250),
        (lambda data: shuffled(Subset(data, range(299, 99, -1))), 49),
        (lambda data: shuffled(ConcatDataset([CASE.dataset(), data])), 550),
        (lambda data: with_sampler(SubsetRandomSampler(range(0, 300, 5)), data), 250),
    ],
)
@pytest.mark.parametrize("spoiled", [0, 1])
def test_a_bad_row_is_named_by_its_index_in_the_dataset(make, row, spoiled):
    tensors = X.clone(), Y.clone()
    tensors[spoiled][250, 0] = torch.inf
    with pytest.raises(ValueError, match=f"row {row} has the {['feature', 'target'][spoiled]} inf"):
        CASE.fit(loader=make(TensorDataset(*tensors)))


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("kind", [nn.Linear, Hidden])
def test_a_model_that_squeezes_a_batch_of_one_row(loss, kind):
    class Squeezing(nn.Sequential):
        def forward(self, x):
            return super().forward(x).squeeze()

    case = make_case(loss, rows=129)
    model = Squeezing(Hidden.like(case) if kind is Hidden else case.model())
    case.fit(model)
    assert case.gap(model[0]) < WITHIN


def test_augmentation_is_found_in_the_loop_at_the_first_step():
    with pytest.raises(ValueError, match="random augmentation"):
        train(*set_up(CASE, shuffled(Augmented(CASE))), most=1)


class Noisy(nn.Module):
    def forward(self, x):
        return nn.functional.dropout(x, 0.2)


class Centring(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


@pytest.mark.parametrize(
    "front, message",
    [
        (nn.Dropout(0.1), "Dropout '0' is in training mode"),
        (nn.BatchNorm1d(6, affine=False), "BatchNorm1d '0' is in training mode"),
        (nn.BatchNorm1d(6, affine=False, track_running_stats=False).eval(), "own statistics"),
        (Noisy(), "different outputs for the same input"),
        (Centring(), "depends on the other rows"),
    ],
)
def test_models_that_change_the_objective_are_refused(front, message):
    model = nn.Sequential(front, CASE.model())
    nn.init.zeros_(model[1].weight)
    with pytest.raises(ValueError, match=message):
        CASE.fit(model)
    with pytest.raises(ValueError, match=message):
        train(*set_up(CASE, model=model), most=1)


def test_dropout_and_batch_norm_in_eval_mode():
    model = nn.Sequential(nn.BatchNorm1d(6, eps=1e-12, affine=False), nn.Dropout(), CASE.model())
    CASE.fit(model.eval())
    assert CASE.gap(model[-1]) < WITHIN


def test_data_edited_in_place_is_fitted_anew():
    case = Case(CASE.X.copy(), CASE.y, CASE.loss, CASE.l2)
    model, loader, _, optimizer = set_up(case)
    optimizer.solve()
    loader.dataset.tensors[0].mul_(3)
    assert not optimizer.converged
    assert optimizer.solve().converged and case.gap(model) < WITHIN


@pytest.mark.parametrize("kind", [Rows, Stream])
def test_a_cache_too_large_for_memory_is_refused_before_the_pass(kind, monkeypatch):
    monkeypatch.setattr("torch_reuse._fit.problem.free_memory", lambda device: 10_000)
    data = kind(CASE)
    with pytest.raises(ValueError, match="cache_size=300 needs about"):
        CASE.fit(loader=DataLoader(data, 64), cache_size=300)
    assert data.reads.sum() == 64 if kind is Rows else data.sweeps == 0


@pytest.mark.parametrize("kind", [Rows, Stream])
def test_the_automatic_cache_keeps_to_its_budget(kind, monkeypatch):
    features, target, predictors = 6 * 4, 8, 32
    monkeypatch.setattr(sampler, "CACHE_BYTES", 100 * (features + target + predictors))
    model, result = CASE.fit(loader=DataLoader(kind(CASE), 64))
    assert result.rows_sampled == 100 and CASE.gap(model) < WITHIN


@pytest.mark.parametrize(
    "kind", ["shuffled", "row by row", "custom collate", "stream", "batch_sampler"]
)
def test_a_seed_repeats_the_fit_and_spares_the_global_generator(kind):
    before = torch.get_rng_state()
    fits = [CASE.fit(loader=LOADERS[kind](), cache_size=40, seed=seed)[0] for seed in (1, 1, 2)]
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(flat(fits[0]), flat(fits[1]))
    assert not torch.equal(flat(fits[0]), flat(fits[2]))


@pytest.mark.parametrize("limit", [2, 3, 4])
@pytest.mark.parametrize("paper", [False, True])
def test_max_passes_is_kept(limit, paper):
    stream, options = Stream(CASE), {"weight_decay": 1e-2, "cache_size": 30, "mode": "standard"}
    make = ReuseCatalyst.paper if paper else ReuseCatalyst
    optimizer = make(CASE.model(), DataLoader(stream, 64), CASE.criterion(), seed=0, **options)
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        result = optimizer.solve(limit)
    assert limit - paper <= stream.sweeps == result.passes <= limit
