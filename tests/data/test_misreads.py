"""What is fitted is what the user's loader yields and what the user's arrays hold."""

import types

import numpy as np
import pytest
import torch
from reference import Case, make_case
from torch import nn
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Subset,
    TensorDataset,
    WeightedRandomSampler,
)

from torch_reuse import ArrayDataset, Batch
from torch_reuse._data.fingerprint import row_hashes
from torch_reuse._data.sources import open_source

CASE = make_case(rows=200)
X, Y = CASE.tensors()
DOUBLED = TensorDataset(2 * X, Y)


def assert_fits(loader, case=CASE):
    model, result = case.fit(loader=loader)
    assert result.converged and case.gap(model) < 1e-5


def halved(batches):
    return ((x / 2, y) for x, y in batches)


class Halving(DataLoader):
    def __iter__(self):
        return halved(super().__iter__())


class HalvingIterator(DataLoader):
    def _get_iterator(self):
        return halved(super()._get_iterator())


class Proxy:
    """Passes for a DataLoader, as Accelerate's wrappers do."""

    __class__ = DataLoader

    def __init__(self, loader):
        self.loader = loader

    def __getattr__(self, name):
        return getattr(self.loader, name)

    def __iter__(self):
        return halved(self.loader)


def patched_loader():
    loader = DataLoader(DOUBLED, 64)
    loader._get_iterator = types.MethodType(lambda it: halved(DataLoader._get_iterator(it)), loader)
    return loader


def halving(kind, *arguments):
    """A subclass of the dataset that halves the inputs."""

    def row(self, index):
        x, y = kind.__getitem__(self, index)
        return x / 2, y

    rows = {"__getitem__": row, "__getitems__": lambda self, where: [self[i] for i in where]}
    return type("Halving", (kind,), rows)(*arguments)


def patched_dataset():
    dataset = TensorDataset(2 * X, Y)
    dataset.__getitems__ = lambda indices: [(X[index], Y[index]) for index in indices]
    return dataset


class HalvingTensor(torch.Tensor):
    def __getitem__(self, index):
        return self.as_subclass(torch.Tensor)[index] / 2


def halve_in_worker(_):
    torch.utils.data.get_worker_info().dataset.tensors = X, Y


OVERRIDDEN = {
    "__iter__": lambda: Halving(DOUBLED, 64),
    "__iter__, dropping a random tail": lambda: Halving(DOUBLED, 64, True, drop_last=True),
    "_get_iterator": lambda: HalvingIterator(DOUBLED, 64),
    "attribute of the loader": patched_loader,
    "proxy": lambda: Proxy(DataLoader(DOUBLED, 64)),
    "TensorDataset": lambda: halving(TensorDataset, 2 * X, Y),
    "ArrayDataset": lambda: halving(ArrayDataset, 2 * X, Y),
    "Subset": lambda: halving(Subset, DOUBLED, range(200)),
    "ConcatDataset": lambda: halving(ConcatDataset, [DOUBLED]),
    "attribute of the dataset": patched_dataset,
    "tensor": lambda: TensorDataset((2 * X).as_subclass(HalvingTensor), Y),
    "worker_init_fn": lambda: DataLoader(
        DOUBLED, 64, num_workers=1, worker_init_fn=halve_in_worker, persistent_workers=True
    ),
}


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
@pytest.mark.parametrize("kind", OVERRIDDEN)
def test_whatever_shapes_a_batch_is_obeyed(kind):
    assert_fits(OVERRIDDEN[kind]())


def test_a_loader_subclass_in_the_ordinary_loop():
    loader, model, criterion = Halving(DOUBLED, 64, shuffle=True), CASE.model(), CASE.criterion()
    optimizer = CASE.optimizer(model, loader, criterion)
    for _ in range(12):
        for x, y in loader:
            optimizer.zero_grad()
            criterion(model(x), y).backward()
            optimizer.step()
    assert optimizer.converged and CASE.gap(model) < 1e-5


def test_a_loader_subclass_spares_the_global_generator_and_has_its_sampler_checked():
    before = torch.get_rng_state()
    assert_fits(Halving(DOUBLED, 64, shuffle=True))
    assert torch.equal(torch.get_rng_state(), before)
    with pytest.raises(ValueError, match="WeightedRandomSampler"):
        CASE.fit(loader=Halving(DOUBLED, 64, sampler=WeightedRandomSampler([1] * 200, 200)))


def test_subclasses_that_leave_batches_alone_are_sliced():
    named = type("Named", (TensorDataset,), {"classes": ["no", "yes"]})(X, Y)
    loader = type("Labelled", (DataLoader,), {"label": "train"})(named, 64)
    assert next(open_source(loader, None, None).sweep()).inputs.data_ptr() == X.data_ptr()


def test_accelerate_loaders():
    accelerate = pytest.importorskip("accelerate")
    prepare = accelerate.data_loader.prepare_data_loader
    assert_fits(prepare(DataLoader(CASE.dataset(), 64, shuffle=True)))
    assert_fits(prepare(DataLoader(DOUBLED, 64, collate_fn=lambda rows: next(stacked(rows)))))
    rest = Case(CASE.X[64:], CASE.y[64:], CASE.loss, CASE.l2)
    assert_fits(accelerate.skip_first_batches(prepare(CASE.loader()), 1), rest)
    for split in (False, True):
        numbered = DataLoader(TensorDataset(X, torch.arange(200)), 30, shuffle=True)
        shards = [prepare(numbered, None, 3, rank, split, rng_types=[]) for rank in range(3)]
        sources = [open_source(shard, None, None, across_ranks=True) for shard in shards]
        rows = torch.cat([batch.targets for source in sources for batch in source.sweep()])
        assert sorted(rows.tolist()) == list(range(200))
        assert [s.epoch_rows for s in sources] == [sum(len(x) for x, _ in s) for s in shards]


def stacked(rows):
    return halved([torch.utils.data.default_collate(rows)])


MASKED = np.ma.masked_greater(CASE.X, CASE.X.max() - 1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ArrayDataset(MASKED, Y),
        lambda: ArrayDataset(list(MASKED), Y),
        lambda: ArrayDataset(X, Y, weight=np.ma.masked_equal(np.arange(200.0), 3)),
        lambda: ArrayDataset(np.ma.array([(1, 2)], "f4,f4", mask=[(0, 1)]), [0]),
        lambda: [(MASKED, Y)],
        lambda: DataLoader(list(zip(MASKED, Y, strict=True)), 64),
        lambda: Halving(list(zip(MASKED, Y, strict=True)), 64),
    ],
)
def test_masked_entries_are_refused(make):
    with pytest.raises(ValueError, match="masked entries.*filled"):
        CASE.fit(loader=make())


def test_a_mask_that_hides_nothing_is_harmless():
    assert_fits(ArrayDataset(np.ma.masked_invalid(CASE.X), Y))


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", ">u2"])
def test_unsigned_labels_and_features(dtype):
    counts = np.random.default_rng(0).poisson(3, (200, 3))
    case = Case(counts.astype("f4"), counts.argmax(1), "softmax", 0.01, classes=3)
    arrays = counts.astype(dtype), case.y.astype(dtype)
    assert_fits(ArrayDataset(*arrays), case)
    if dtype != ">u2":
        assert_fits(Subset(TensorDataset(*map(torch.from_numpy, arrays)), range(-200, 0)), case)


def in_records(x):
    records = np.zeros(len(x), [("flag", "u1"), ("x", x.dtype, x.shape[1:])])
    records["x"] = x
    return records["x"]


LAYOUTS = {
    "a field of packed records": in_records,
    "unaligned": lambda x: np.frombuffer(b"." + x.tobytes(), x.dtype, offset=1).reshape(x.shape),
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "every other": lambda x: x.repeat(2, 1)[:, ::2],
    "big-endian": lambda x: x.astype(">f8"),
    "long double": lambda x: x.astype(np.longdouble),
    "objects": lambda x: x.astype(object),
    "structured": lambda x: np.rec.fromarrays(x.T),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_unusual_layouts(layout):
    weight = np.broadcast_to(0.5, 200)
    assert_fits(ArrayDataset(LAYOUTS[layout](CASE.X), in_records(CASE.y[:, None]), weight))


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def table(request):
    library = pytest.importorskip(request.param)
    return library.table if request.param == "pyarrow" else library.DataFrame


def test_tables_of_mixed_dtypes(table):
    a, b, c = CASE.X.T[:3]
    columns = {"a": a, "b": b > b.mean(), "c": (10 * abs(c)).astype("u2")}
    case = Case(np.column_stack([*columns.values()]).astype("f4"), CASE.y, CASE.loss, CASE.l2)
    assert_fits(ArrayDataset(table(columns), Y), case)


def test_errors_name_a_tables_column(table):
    with pytest.raises(TypeError, match="column 'city' holds 'Oslo'"):
        ArrayDataset(table({"age": [1, 2], "city": ["Oslo", "Rome"]}), [0, 1])
    data = ArrayDataset(table({"old": [True, False], "age": [1, None]}), [[0.0], [1.0]])
    with pytest.raises(ValueError, match="row 1 has the feature nan in column 'age'"):
        CASE.fit(nn.Linear(2, 1), data)


def test_a_regression_target_of_minus_100_is_not_padding():
    low, zero = (row_hashes(Batch(X, torch.full((200, 1), value)))[1] for value in (-100, 0))
    assert (low != zero).all()


def test_nullable_pandas_columns():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"n": [1, 2], "old": [True, None]}).convert_dtypes()
    np.testing.assert_array_equal(
        [x.tolist() for x, _ in ArrayDataset(frame, [0, 1])], [[1, 1], [2, np.nan]]
    )


def test_errors_number_an_arrays_column():
    with pytest.raises(TypeError, match="column 1 of the list holds 'Oslo'"):
        ArrayDataset([[1, "Oslo"]], [0])
    spoiled = X.clone()
    spoiled[7, 4] = torch.nan
    for features in (spoiled, spoiled.to_sparse()):
        with pytest.raises(ValueError, match="row 7 has the feature nan in column 4"):
            CASE.fit(loader=ArrayDataset(features, Y))
