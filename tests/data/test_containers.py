"""Every container, in every role, at every entry point: the same values give the same fit."""

import contextlib
import json
import os
import pickle
import sys
import unicodedata

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
import scipy.sparse as sp
import torch
import zarr
from torch import nn
from torch.utils.data import ConcatDataset

from torch_reuse import ArrayDataset, ReuseCatalyst, regularization_path
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor, ReuseRegressorCV
from torch_reuse.estimators._inputs import as_weights

_DRAWN = np.random.default_rng(0).integers(0, 5, (30, 6)).astype(float)
VALUES = {
    "features": _DRAWN[:, :3].copy(),
    "targets": _DRAWN[:, 3].copy(),
    "weight": _DRAWN[:, 4] + 1,
    "offset": _DRAWN[:, 5] / 4,
}
X, Y, WEIGHT, OFFSET = VALUES.values()
DECAY = 0.5
RIDGE = np.linalg.solve(
    X.T * WEIGHT @ X + WEIGHT.sum() * DECAY * np.eye(3), X.T * WEIGHT @ (Y - OFFSET)
)


def columns(values):
    return dict(zip("abc", values.T, strict=True))


def frames(table, series):
    return lambda values, _: table(columns(values)) if values.ndim == 2 else series(values)


def coded(values):
    """Each chunk has its own dictionary."""
    return pa.chunked_array([pa.array(part).dictionary_encode() for part in np.split(values, 2)])


def file(suffix, write, name=None):
    def make(values, path):
        write(path := path.with_suffix(suffix), values)
        return path if name is None else (path, name)

    return make


def write_hdf5(path, values):
    with h5py.File(path, "w") as opened:
        opened["x"] = values


def write_parquet(path, values):
    pq.write_table(pa.table({"x": values.tolist()}), path, row_group_size=7)


def write_table(path, values):
    pq.write_table(pa.table(columns(values) if values.ndim == 2 else {"v": values}), path)


def shards(*makers):
    def make(values, path):
        parts = zip(makers, np.split(values, len(makers)), strict=True)
        return [one(part, path.with_name(f"{path.name}{i}")) for i, (one, part) in enumerate(parts)]

    return make


FILES = {
    "npy": file(".npy", np.save),
    "npz": file(".npz", lambda path, values: np.savez_compressed(path, x=values, y=[0]), "x"),
    "pt": file(".pt", lambda path, values: torch.save(torch.tensor(values), path)),
    "hdf5": file(".h5", write_hdf5, "x"),
    "zarr": file(".zarr", lambda path, values: zarr.save_array(path, values)),
    "safetensors": file(".safetensors", lambda p, v: safetensors.numpy.save_file({"x": v}, p)),
    "parquet": file(".parquet", write_parquet),
}
CONTAINERS = {
    "numpy": lambda values, _: values,
    "torch": lambda values, _: torch.tensor(values),
    "pandas": frames(pd.DataFrame, pd.Series),
    "pandas nullable": frames(
        lambda c: pd.DataFrame(c, dtype="Float64"), lambda v: pd.Series(v, dtype="Float64")
    ),
    "pandas on arrow": frames(
        lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype),
        lambda v: pd.Series(pd.arrays.ArrowExtensionArray(coded(v))),
    ),
    "polars": frames(pl.DataFrame, pl.Series),
    "arrow": frames(pa.table, pa.array),
    "arrow dictionary": frames(pa.record_batch, coded),
    "scipy": lambda values, _: sp.csc_array(values) if values.ndim == 2 else values,
    **FILES,
    "parquet table": file(".parquet", write_table),
    "lazy frame": lambda v, path: pl.scan_parquet(file(".parquet", write_table)(v, path)),
    "shards": shards(FILES["hdf5"], FILES["parquet"], FILES["npy"]),
}


def by_optimizer(*parts):
    model = nn.Linear(3, 1, bias=False).double()
    ReuseCatalyst(model, ArrayDataset(*parts), nn.MSELoss(), weight_decay=2 * DECAY, seed=0).solve()
    return model.weight.detach()[0]


def by_path(*parts):
    model = nn.Linear(3, 1, bias=False).double()
    regularization_path(model, ArrayDataset(*parts), nn.MSELoss(), [2 * DECAY], seed=0)
    return model.weight.detach()[0]


def by_estimator(*parts):
    return ReuseRegressor(alpha=DECAY, fit_intercept=False, tol=1e-8).fit(*parts).coef_


def by_cross_validation(*parts):
    return ReuseRegressorCV(alphas=[DECAY], cv=2, fit_intercept=False, tol=1e-8).fit(*parts).coef_


FITS = by_optimizer, by_path, by_estimator, by_cross_validation


@pytest.fixture(scope="module")
def fitted():
    return ReuseRegressor(alpha=DECAY, fit_intercept=False).fit(X, Y, WEIGHT, OFFSET)


def uses(model):
    return model.score, model.std_errors


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_same_values_give_the_same_fit(kind, fitted, tmp_path):
    parts = [CONTAINERS[kind](values, tmp_path / role) for role, values in VALUES.items()]
    for fit in FITS:
        np.testing.assert_allclose(fit(*parts), RIDGE, atol=2e-3, err_msg=fit.__name__)
    np.testing.assert_allclose(fitted.predict(parts[0], parts[3]), X @ RIDGE + OFFSET, atol=1e-6)
    for use in uses(fitted):
        np.testing.assert_allclose(use(*parts), use(*VALUES.values()))


def with_null(values):
    return [None if row == 4 else value for row, value in enumerate(values.tolist())]


NULLS = {
    "numpy": lambda cells: np.array(cells, float),
    "pandas": lambda cells: pd.Series(cells, dtype="Float64"),
    "pandas categories": lambda cells: pd.Series(cells, dtype="category"),
    "polars": pl.Series,
    "arrow": pa.array,
    "arrow dictionary": lambda cells: coded(np.array(cells, object)),
    "arrow dictionary that holds the null": lambda cells: pa.array(cells).dictionary_encode(
        "encode"
    ),
}


@pytest.mark.parametrize("role", ["targets", "weight", "offset"])
@pytest.mark.parametrize("kind", NULLS)
def test_a_missing_value_is_never_a_value(kind, role, fitted):
    parts = (VALUES | {role: NULLS[kind](with_null(VALUES[role]))}).values()
    for entry in (*FITS, *uses(fitted)):
        with pytest.raises(ValueError, match="row 4|NaN"):
            entry(*parts)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "dictionary", "parquet"])
def test_a_missing_label_is_no_class(kind, tmp_path):
    cells = np.array(with_null(np.where(Y > 2, "cat", "dog")), object)
    makers = {"pandas": pd.Series, "polars": lambda c: pl.Series(list(c)), "arrow": pa.array}
    makers |= {"dictionary": coded, "parquet": lambda c: FILES["parquet"](c, tmp_path / "y")}
    with pytest.raises(ValueError, match="missing.*row 4|y.parquet: row 4 is missing"):
        ReuseClassifier().fit(X, makers[kind](cells))


@pytest.mark.parametrize("role", ["y", "sample_weight", "offset"])
def test_text_among_the_numbers_of_a_role_is_named(role):
    cells = pd.Series([*map(str, Y[:29]), "-"])
    with pytest.raises(ValueError, match=f"'{role}' must hold numbers.*row 29 has '-'"):
        ReuseRegressor().fit(X, **{"y": Y, role: cells})


@pytest.mark.parametrize("role", ["targets", "weight", "offset"])
def test_only_features_may_be_sparse(role):
    parts = (VALUES | {role: sp.csr_array(VALUES[role][:, None])}).values()
    for fit in FITS:
        with pytest.raises(TypeError, match="dense"):
            fit(*parts)


@pytest.mark.parametrize("kind", ["numpy", "torch", "pandas", "polars", "arrow", "hdf5", "shards"])
def test_weights_may_have_a_column_an_output(kind, tmp_path):
    weight = CONTAINERS[kind](X, tmp_path / "weight")
    assert ArrayDataset(X, X, weight)[17][2].tolist() == X[17].tolist()
    with pytest.raises(ValueError, match=r"shape \(30,\) or \(30, 2\); got \(30, 3\)"):
        as_weights(X, 30, 2)
    np.testing.assert_array_equal(as_weights(X, 30, 3), X)


LEVELS = pd.DataFrame(
    {
        "floor": pd.Categorical(np.array([3, 10, 20])[np.arange(30) % 3]),
        "flag": pd.array([True, False, None, True, False] * 6),
    }
)
LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas on arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.table,
    "arrow with an index": lambda frame: pa.table(frame.set_axis(np.arange(30) ** 2)),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_levels_match_between_libraries(library):
    model = ReuseRegressor(drop_first=True).fit(LIBRARIES[library](LEVELS), Y)
    assert model.categories_ == {"floor": [3, 10, 20], "flag": [False, True, None]}
    assert len(model.coef_) == 4
    for other in (*LIBRARIES.values(), lambda frame: pl.from_pandas(frame.astype({"floor": int}))):
        np.testing.assert_allclose(model.predict(other(LEVELS)), model.predict(LEVELS))


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table, pl.from_pandas])
def test_booleans_with_gaps_are_levels_also_when_alone(form):
    assert "flag[(missing)]" in ReuseRegressor().fit(form(LEVELS[["flag"]]), Y).feature_names_


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
def test_roles_may_be_columns_of_a_frame(form, fitted):
    frame = form({"y": Y, **columns(X), "w": WEIGHT, "o": OFFSET})
    for fit in by_estimator, by_cross_validation:
        np.testing.assert_allclose(fit(frame, "y", "w", "o"), RIDGE, atol=2e-3)
    model = ReuseRegressor(alpha=DECAY, fit_intercept=False).fit(frame, "y", "w", "o")
    np.testing.assert_allclose(model.predict(frame, "o"), X @ RIDGE + OFFSET, atol=1e-6)
    assert model.score(frame, "y", "w", "o") == pytest.approx(fitted.score(*VALUES.values()))
    assert ReuseRegressor().fit(frame, ["y", "o"]).coef_.shape == (2, 4)
    with pytest.raises(ValueError, match="y='z' names neither.*'y', 'a'"):
        model.fit(frame, "z")


def test_the_columns_of_shards_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(columns(X))
    halves = frame[:15], frame[15:][["c", "a", "b"]]
    paths = [FILES["npy"](h.to_records(False), tmp_path / f"x{i}") for i, h in enumerate(halves)]
    np.testing.assert_allclose(by_optimizer(paths, Y, WEIGHT, OFFSET), RIDGE, atol=2e-3)
    batches = list(zip(halves, np.split(Y, 2), strict=True))
    for data in batches, ConcatDataset([ArrayDataset(*batch) for batch in batches]):
        with pytest.raises(ValueError, match=r"order \['c', 'a', 'b'\]"):
            ReuseCatalyst(nn.Linear(3, 1), data, nn.MSELoss()).solve()
    train, test = (ArrayDataset(*batch) for batch in batches)
    with pytest.raises(ValueError, match=r"validation data.*order \['c', 'a', 'b'\]"):
        regularization_path(nn.Linear(3, 1), train, nn.MSELoss(), [1.0], validation=test)


def test_shards_in_alphabetical_order_are_warned_of_and_left_so(tmp_path):
    values = np.arange(12.0)[:, None]
    for suffix, name in (".npy", "npy"), (".parquet", "parquet"):
        (folder := tmp_path / name).mkdir()
        paths = [FILES[name](values[i : i + 1], folder / f"part_{i}") for i in range(12)]
        assert paths[0].suffix == suffix and ArrayDataset(paths, values)[2][0] == 2
        with pytest.warns(UserWarning, match=r"order.*part_11.* before .*part_2") as caught:
            assert ArrayDataset(sorted(paths), values)[2][0] == 10
        assert caught[0].filename == __file__
        ArrayDataset(sorted(paths), sorted(paths))  # all in one order
    for given in sorted(paths), ds.dataset(folder):
        with pytest.warns(UserWarning, match="alphabetical order"):
            ReuseRegressor().fit(given, values[:, 0])
    assert ReuseRegressor(alpha=0).fit(folder, values[:, 0]).coef_ == pytest.approx(1)


@pytest.mark.parametrize("role", ["targets", "weight", "offset"])
def test_an_index_in_another_order_is_warned_of_once(role, fitted):
    parts = VALUES | {"features": pd.DataFrame(X), role: pd.Series(VALUES[role], range(29, -1, -1))}
    for entry in (ArrayDataset, by_estimator, by_cross_validation, *uses(fitted)):
        with pytest.warns(UserWarning, match="in another order.*paired by position") as caught:
            entry(*parts.values())
        assert [warning.filename for warning in caught] == [__file__]
    parts[role].index += 100  # other labels say nothing of the order
    ArrayDataset(*parts.values())


@pytest.mark.parametrize(
    ("cells", "example"),
    [
        (["1.5", "#DIV/0!", "2.25"], "numbers.*'#DIV/0!'"),
        (["900", "1,200", "12,000.50"], "numbers.*'1,200'"),
        (["1,5", "2,25", "1.200,5"], "numbers.*'1,5'"),
        (["$5", "(12)", "7 %"], r"numbers.*'\$5'"),
        (["Oslo", "oslo", "Rome"], "case.*'Oslo' and 'oslo'"),
        (["Oslo", "Oslo ", "Rome"], "spaces.*'Oslo '"),
        (["New York", "New\xa0York", "Rome"], "spaces.*xa0"),
        (["Zürich", unicodedata.normalize("NFD", "Zürich"), "Rome"], "Unicode.*u0308"),
        (["2020-01-05", "01.02.2020", "10.0.0.1"], None),
        (["A1", "B2", "7"], None),
    ],
)
def test_doubtful_text_is_warned_of(cells, example, tmp_path):
    frame = pd.DataFrame({"cell": cells * 10})
    frame.to_parquet(tmp_path / "x.parquet")
    for given in frame, pl.from_pandas(frame), pa.table(frame), tmp_path / "x.parquet":
        warned = pytest.warns(UserWarning, match=f"'cell'.*{example}")
        with warned if example else contextlib.nullcontext():
            ReuseRegressor(tol=0.1).fit(given, Y)
    if example and "numbers" in example:
        ReuseRegressor(tol=0.1).fit(frame.astype("category"), Y)


@pytest.mark.parametrize("kind", [kind for kind in FILES if kind != "zarr"])
def test_an_error_from_a_file_names_it(kind, tmp_path):
    paths = shards(FILES[kind], FILES[kind])(X, tmp_path / "part")
    data = pickle.loads(pickle.dumps(ArrayDataset(paths, Y)))
    second = next(tmp_path.glob("part1.*"))
    for damage in (lambda: os.truncate(second, second.stat().st_size // 2), second.unlink):
        damage()
        for use in (lambda: data[29]), (lambda: ArrayDataset(paths, Y)):
            with pytest.raises((ValueError, OSError), match=second.name):
                use()


@pytest.mark.skipif(sys.platform != "linux", reason="needs files with holes")
@pytest.mark.parametrize("suffix", [".npy", ".safetensors", ".pt", ".h5"])
def test_a_file_larger_than_memory_opens(suffix, tmp_path):
    width, path = 1 << 16, tmp_path / f"x{suffix}"
    rows = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // width
    if suffix == ".npy":
        np.lib.format.open_memmap(path, "w+", "f4", (rows, width))
    elif suffix == ".h5":
        with h5py.File(path, "w") as opened:
            opened.create_dataset("x", (rows, width), "f4")
    elif suffix == ".pt":
        if torch.__version__ < "2.8":
            pytest.skip("torch cannot say where a tensor lies")
        with torch._subclasses.FakeTensorMode():
            tensor = torch.empty(rows, width)
        with torch.serialization.skip_data(materialize_fake_tensors=True):
            torch.save(tensor, path)
    else:
        entry = {"dtype": "F32", "shape": [rows, width], "data_offsets": [0, 4 * rows * width]}
        header = json.dumps({"x": entry}).encode()
        path.write_bytes(len(header).to_bytes(8, "little") + header)
        os.truncate(path, 8 + len(header) + 4 * rows * width)
    assert ArrayDataset(path, np.zeros(rows))[-1][0].tolist() == [0] * width
    path.unlink()
