"""Programs that give each entry point every kind of input that a release took.

They use public names alone, so that they can be run against the release itself:

    cd ../released && python -m pytest --noconftest --import-mode=append <this file>

A kind's name starts with the first release that took it: for 0.1, add ``-k "not 0.2"``. Release 0.2
fails some kinds of 0.1. Add kinds when a release takes new ones, but change none.
"""

import array
import collections

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.sparse as sp
import torch
import zarr
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset, TensorDataset

from torch_reuse import ArrayDataset, Batch, ReuseCatalyst, eigen, geometry, mdp
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

# Small whole numbers, which every dtype holds exactly.
_CODES = np.arange(1, 145).reshape(24, 6) ** 3 % 101 % 7.0
X, Y, WEIGHT, OFFSET = _CODES[:, :3].copy(), _CODES[:, 3].copy(), _CODES[:, 4] + 1, _CODES[:, 5] % 2
DECAY = 0.5


def ridge(weight=WEIGHT, offset=OFFSET):
    """Minimises the weighted mean of half the squared error, plus DECAY / 2 times |w|^2."""
    weighted = X.T * weight / weight.sum()
    return np.linalg.solve(weighted @ X + DECAY * np.eye(3), weighted @ (Y - offset))


def solved(data, **options):
    model = nn.Linear(3, 1, bias=False)
    ReuseCatalyst(model, data, nn.MSELoss(), weight_decay=2 * DECAY, seed=0, **options).solve()
    return pytest.approx(model.weight.detach().numpy()[0], abs=2e-3)


class Convertible:
    """Like the arrays of libraries that offer NumPy's protocol and nothing else."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.values, dtype)

    def __len__(self):
        return len(self.values)


class Sliceable(Convertible):
    """Like those of xarray, Dask and JAX."""

    shape = property(lambda self: self.values.shape)

    def __getitem__(self, rows):
        return Sliceable(self.values[rows])


def table(kind, series):
    return lambda v, _: series(v) if v.ndim == 1 else kind(dict(zip("abc", v.T, strict=True)))


def saved(suffix, write):
    def save(values, path):
        write(path.with_suffix(suffix), values)
        return path.with_suffix(suffix)

    return save


npy = saved(".npy", np.save)


def hdf5(values, path):
    return h5py.File(path.with_suffix(".h5"), "w").create_dataset("x", data=values)


def closed(view):
    """The file is closed between the making of the dataset and the fit."""

    def make(values, path):
        OPEN_FILES.append((stored := hdf5(values, path)).file)
        return view(stored)

    return make


OPEN_FILES = []


def one_a_row(store):
    return lambda v, path: (
        v if v.ndim == 1 else [store(r, path.with_name(f"r{i}")) for i, r in enumerate(v)]
    )


def sparse(kind):
    return lambda v, _: kind(v) if v.ndim == 2 else v


def arrow_lists(values):
    return pa.array(values.tolist())


def hugging_face(values, _):
    return pytest.importorskip("datasets").Dataset.from_dict({"x": values})["x"]


def zarr_array(path, values):
    zarr.open(path, mode="w", shape=values.shape, dtype=values.dtype)[:] = values


# Each makes a container of a matrix or a vector, and may store it under a path.
FIRST = {
    **{f"numpy {d}": lambda v, _, d=d: v.astype(d) for d in ("f2", "f4", ">f8", "i1", "i8", "u1")},
    "numpy in columns": lambda v, _: np.asfortranarray(v),
    "numpy reversed": lambda v, _: v[::-1].copy()[::-1],
    "numpy read-only": lambda v, _: np.broadcast_to(v, v.shape),
    "numpy masked, none hidden": lambda v, _: np.ma.array(v),
    "memory map": lambda v, path: np.load(npy(v, path), "r"),
    "lists": lambda v, _: v.tolist(),
    "tuples": lambda v, _: tuple(map(tuple, v) if v.ndim == 2 else v),
    "deque": lambda v, _: collections.deque(v),
    "list of arrays": lambda v, _: list(v),
    "list of tensors": lambda v, _: list(torch.tensor(v)),
    "list of Series": lambda v, _: [pd.Series(row) for row in v] if v.ndim == 2 else v,
    "list of memory maps": one_a_row(lambda row, path: np.load(npy(row, path), "r")),
    "list of HDF5 arrays": one_a_row(hdf5),
    "list of sliceables": one_a_row(lambda row, _: Sliceable(row)),
    "array.array": lambda v, _: array.array("d", v) if v.ndim == 1 else v,
    "memoryview": lambda v, _: memoryview(v),
    "convertible": lambda v, _: Convertible(v),
    "sliceable": lambda v, _: Sliceable(v),
    "tensor": lambda v, _: torch.tensor(v),
    "tensor bfloat16": lambda v, _: torch.tensor(v).bfloat16(),
    "parameter": lambda v, _: nn.Parameter(torch.tensor(v)),
    "torch COO": sparse(lambda v: torch.tensor(v).to_sparse()),
    "torch CSR": sparse(lambda v: torch.tensor(v).to_sparse_csr()),
    "torch CSC": sparse(lambda v: torch.tensor(v).to_sparse_csc()),
    **{
        f"scipy {name}": sparse(getattr(sp, name))
        for name in (
            "csr_matrix",
            "csr_array",
            "csc_array",
            "coo_matrix",
            "lil_matrix",
            "dok_array",
        )
    },
    "pandas": table(pd.DataFrame, pd.Series),
    "pandas mixed": table(lambda d: pd.DataFrame(d).astype({"a": int, "b": "f4"}), pd.Index),
    "pandas nullable": table(pd.DataFrame, lambda v: pd.Series(v, dtype="Float64")),
    "pandas arrays": table(pd.DataFrame, pd.array),
    "pandas categories": table(pd.DataFrame, lambda v: pd.Series(v, dtype="category")),
    "pandas with a column twice": table(
        lambda d: pd.DataFrame(d).set_axis([0, 0, 1], axis=1), list
    ),
    "polars": table(pl.DataFrame, pl.Series),
    "polars arrays": lambda v, _: pl.Series(v),
    "arrow": table(pa.table, pa.array),
    "arrow batch": table(pa.record_batch, lambda v: pa.chunked_array([v[:5], v[5:]])),
    "arrow with a column twice": table(lambda d: pa.table(d).rename_columns(list("aab")), list),
    "hdf5": hdf5,
    "hdf5 closed": closed(lambda stored: stored),
    "hdf5 view closed": closed(lambda stored: stored.astype("f4")),
    "zarr": lambda v, path: zarr.open(saved(".zarr", zarr_array)(v, path), mode="r"),
    "datasets": hugging_face,
}

SECOND = {
    "numpy u2": lambda v, _: v.astype("u2"),
    "numpy long double": lambda v, _: v.astype(np.longdouble),
    "numpy objects": lambda v, _: v.astype(object),
    "pandas all nullable": table(lambda d: pd.DataFrame(d).convert_dtypes(), list),
    "arrow lists": lambda v, _: arrow_lists(v),
    "npy": npy,
    "npy as text": lambda v, path: str(npy(v, path)),
    "npy shards": lambda v, path: [npy(v[:5], path), npy(v[5:], path.with_name(f"{path.name}2"))],
    "pt": saved(".pt", lambda path, v: torch.save({"x": torch.tensor(v)}, path)),
    "h5": lambda v, path: (hdf5(v, path).file.filename, "x"),
    "zarr path": saved(".zarr", zarr_array),
    "safetensors": saved(".safetensors", lambda p, v: safetensors.numpy.save_file({"x": v}, p)),
    "parquet": saved(".parquet", lambda p, v: pq.write_table(pa.table({"x": arrow_lists(v)}), p)),
}

KINDS = {f"0.1 {k}": v for k, v in FIRST.items()} | {f"0.2 {k}": v for k, v in SECOND.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_array_dataset(kind, tmp_path):
    parts = [KINDS[kind](v, tmp_path / f"p{i}") for i, v in enumerate((X, Y, WEIGHT, OFFSET))]
    data = ArrayDataset(*parts)
    while OPEN_FILES:
        OPEN_FILES.pop().close()
    assert [part.tolist() for part in data[5]] == [X[5].tolist(), Y[5], WEIGHT[5], OFFSET[5]]
    assert ridge() == solved(data)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "twice" not in kind])
def test_regressor(kind, tmp_path):
    x = KINDS[kind](X, tmp_path / "x")
    rest = Y, WEIGHT, OFFSET
    if kind.startswith("0.1"):  # later kinds were for features alone
        rest = [KINDS[kind](v, tmp_path / f"p{i}") for i, v in enumerate(rest)]
    model = ReuseRegressor(alpha=DECAY, fit_intercept=False, tol=1e-8).fit(x, *rest)
    assert model.predict(x) == pytest.approx(X @ ridge(), abs=5e-3)


TEXT = np.array(["no", "yes"])[(Y > 2) * 1]
LABELS = {
    "text": lambda _: TEXT,
    "objects": lambda _: TEXT.astype(object),
    "list": lambda _: TEXT.tolist(),
    "booleans": lambda _: Y > 2,
    "tensor": lambda _: torch.tensor(Y > 2),
    "pandas text": lambda _: pd.Series(TEXT),
    "pandas categories": lambda _: pd.Series(TEXT, dtype="category"),
    "pandas Categorical": lambda _: pd.Categorical(TEXT),
    "pandas nullable": lambda _: pd.Series(Y > 2, dtype="boolean"),
    "polars text": lambda _: pl.Series(TEXT),
    "polars categories": lambda _: pl.Series(TEXT, dtype=pl.Categorical),
    "arrow text": lambda _: pa.array(TEXT),
    "arrow dictionary": lambda _: pa.chunked_array([TEXT]).dictionary_encode(),
    "sliceable": lambda _: Sliceable(TEXT),
    "hdf5": lambda path: hdf5(Y > 2, path),
    "datasets": lambda path: hugging_face(TEXT, path),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels(kind, tmp_path):
    labels = LABELS[kind](tmp_path / "y")
    model = ReuseClassifier(alpha=DECAY, fit_intercept=False, tol=1e-8).fit(X, labels)
    slopes = 1 / (1 + np.exp(-X @ model.coef_[0])) - (Y > 2)
    assert slopes @ X / len(X) + DECAY * model.coef_[0] == pytest.approx(0, abs=1e-3)
    assert model.classes_.tolist() in (["no", "yes"], [False, True])


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def rows():
    return TensorDataset(torch.tensor(X), torch.tensor(Y))


HALVES = slice(0, 10), slice(10, None)
LOADERS = {
    "0.1 dataset": rows,
    "0.1 shuffled": lambda: DataLoader(rows(), 7, shuffle=True),
    "0.1 subsets": lambda: ConcatDataset([Subset(rows(), np.arange(24)[half]) for half in HALVES]),
    "0.1 list of rows": lambda: DataLoader(list(zip(X, Y.tolist(), strict=True)), 7),
    "0.1 unbatched": lambda: DataLoader(rows(), None),
    "0.1 stream": lambda: DataLoader(Stream(), 7),
    "0.1 arrays": lambda: [(X[half], Y[half]) for half in HALVES],
    "0.1 lists": lambda: [[X[half].tolist(), Y[half].tolist()] for half in HALVES],
    "0.1 Batch": lambda: [Batch(X[half], Y[half]) for half in HALVES],
    "0.1 sparse": lambda: [(sp.csr_matrix(X[half], dtype="f4"), Y[half]) for half in HALVES],
    "0.1 pandas": lambda: [(pd.DataFrame(X)[half], pd.Series(Y)[half]) for half in HALVES],
    "0.1 polars": lambda: [(pl.DataFrame(X)[half], pl.Series(Y)[half]) for half in HALVES],
    "0.2 dicts": lambda: [{"input": X[half], "labels": Y[half]} for half in HALVES],
}


@pytest.mark.parametrize("kind", LOADERS)
def test_loaders(kind):
    assert ridge(np.ones(24), 0) == solved(LOADERS[kind]())


MATRICES = {
    "0.1 numpy": np.array,
    "0.1 integers": lambda v: v.astype(int),
    "0.1 lists": np.ndarray.tolist,
    "0.1 tensor": lambda v: torch.tensor(v).float(),
    "0.1 pandas": pd.DataFrame,
    "0.1 polars": pl.DataFrame,
    "0.2 scipy": sp.coo_array,
    "0.2 torch sparse": lambda v: torch.tensor(v).to_sparse(),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_matrices(kind):
    form = MATRICES[kind]
    top = eigen.top_eigenvector(form(X), seed=0)
    assert top.value == pytest.approx(np.linalg.norm(X, 2) ** 2, rel=1e-4)
    if kind.startswith("0.1"):  # points are dense
        ball = geometry.min_enclosing_ball(form(np.array([[0.0, 0], [6, 8]])), eps=0.1, seed=0)
        assert 5 - 1e-6 <= ball.radius <= 5.5
    swap = mdp.solve_discounted(form(1 - np.eye(2)), [3.0, 0], 0.5, states=[0, 1], seed=0)
    assert np.asarray(swap.values) == pytest.approx([4, 2], abs=1e-3)
