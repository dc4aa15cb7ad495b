"""A table on disk gives the fit of the same frame in memory."""

import errno
import os

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GroupKFold

from torch_reuse._data import lazy, spool
from torch_reuse._data.readers import parquet
from torch_reuse.estimators import ReuseClassifier, ReuseRegressor, ReuseRegressorCV, _tables

_RANDOM, ROWS = np.random.default_rng(0), 240
FRAME = pd.DataFrame(
    {
        "age": _RANDOM.normal(size=ROWS),
        "town": np.repeat(["c", "a", None, "b", "a", "d"], 40),
        "flag": pd.array([*(_RANDOM.random(ROWS - 20) < 0.5), *[None] * 20]),
        "visits": _RANDOM.integers(0, 4, ROWS),
        "claims": _RANDOM.poisson(2, ROWS),
        "w": _RANDOM.uniform(1, 2, ROWS),
        "o": _RANDOM.normal(size=ROWS) / 4,
        "zone": np.repeat(["north", "south"], 120),
    }
)
ROLES = "claims", "w", "o"
OPTIONS = {"alpha": 0.01, "tol": 1e-12, "random_state": 0}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(parquet, "_PIECE_VALUES", 150)
    monkeypatch.setattr(lazy, "_READ_BYTES", 2000)
    monkeypatch.setattr(_tables, "_CHUNK_BYTES", 2500)


@pytest.fixture(scope="module")
def expected():
    return ReuseRegressor("poisson", **OPTIONS).fit(FRAME, *ROLES)


def one_file(folder, frame=FRAME, **options):
    frame.to_parquet(folder / "all.parquet", **options)
    return folder / "all.parquet"


def files(folder):
    """They differ in the order of columns, in dictionaries, in types and in having an index."""
    parts = [FRAME[:80], FRAME[:0], FRAME[80:120], FRAME[120:]]
    parts[0] = parts[0].astype({"town": "category"}).set_axis(np.arange(80) ** 2)
    parts[2] = parts[2].assign(town=None).astype({"visits": "int8"})
    parts[3] = parts[3][FRAME.columns[::-1]].astype({"visits": float})
    parts[3]["town"] = pd.Categorical(parts[3].town, ["d", "unused", "b", "a"])
    paths = [folder / f"part_{number}.parquet" for number in (1, 2, 9, 10)]
    for part, path in zip(parts, paths, strict=True):
        part.to_parquet(path, row_group_size=70)
    return paths


def folder_of_files(folder):
    files(folder)
    (folder / "_SUCCESS").touch()
    (folder / "notes.txt").touch()
    return str(folder)


def partitioned(folder):
    FRAME.to_parquet(folder, partition_cols=["zone"], index=False)
    return folder


def with_rows_to_filter(folder):
    path = one_file(folder, pd.concat([FRAME.assign(age=99.0), FRAME]), index=False)
    return ds.dataset(path).filter(ds.field("age") < 99)


SOURCES = {
    "file": one_file,
    "files": files,
    "folder": folder_of_files,
    "partitioned folder": partitioned,
    "dataset": lambda at: ds.dataset(partitioned(at), partitioning="hive"),
    "filtered dataset": with_rows_to_filter,
    "dataset in memory": lambda at: ds.dataset(pa.table(FRAME)),
    "lazy frame": lambda at: pl.scan_parquet(one_file(at)),
}


def test_the_frame_in_memory_is_fitted_as_by_scikit_learn(expected):
    x = pd.get_dummies(
        FRAME.drop(columns=[*ROLES]), dummy_na=True, columns=["town", "flag", "zone"]
    )
    rate, exposure = FRAME.claims / np.exp(FRAME.o), FRAME.w * np.exp(FRAME.o)
    theirs = PoissonRegressor(alpha=0.01 * FRAME.w.sum() / exposure.sum(), tol=1e-10)
    np.testing.assert_allclose(
        expected.predict(FRAME), theirs.fit(x, rate, exposure).predict(x), 1e-4
    )


def assert_same_fit(source, expected):
    model = ReuseRegressor("poisson", **OPTIONS).fit(source, *ROLES)
    assert model.feature_names_.tolist() == expected.feature_names_.tolist()
    assert model.feature_names_in_.tolist() == expected.feature_names_in_.tolist()
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)


@pytest.mark.parametrize("kind", SOURCES)
def test_each_source_gives_the_fit_of_the_frame(kind, expected, tmp_path):
    assert_same_fit(source := SOURCES[kind](tmp_path), expected)
    np.testing.assert_allclose(expected.predict(source, "o"), expected.predict(FRAME, "o"))
    for use in expected.score, expected.std_errors:
        np.testing.assert_allclose(use(source, *ROLES), use(FRAME, *ROLES))


@pytest.fixture
def decoded(monkeypatch):
    """Keeps no table in memory, and counts the rows whose numbers are decoded."""
    monkeypatch.setattr(_tables, "_MEMORY_BYTES", 0)
    counts, read = [], parquet.ParquetReader.read

    def counting(self, start, stop):
        counts.append((stop - start) * ("age" in self._names))
        return read(self, start, stop)

    monkeypatch.setattr(parquet.ParquetReader, "read", counting)
    return counts


def test_a_large_table_is_decoded_once(decoded, expected, tmp_path):
    assert_same_fit(files(tmp_path), expected)
    assert ROWS <= sum(decoded) < 1.2 * ROWS


def test_a_full_disk_costs_time_and_a_warning(decoded, expected, tmp_path, monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(spool.tempfile, "TemporaryFile", full)
    with pytest.warns(UserWarning, match="No space left.*every pass"):
        assert_same_fit(files(tmp_path), expected)
    assert sum(decoded) > 2 * ROWS


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.filterwarnings("ignore:The best alpha is at the end")
@pytest.mark.filterwarnings("ignore:The best alpha")
def test_cross_validation(in_memory, tmp_path, monkeypatch):
    def scoring(model, X, y, sample_weight):
        assert len(X) == len(y)
        return -np.average((model.predict(X) - y) ** 2, weights=sample_weight)

    monkeypatch.setattr(_tables, "_MEMORY_BYTES", in_memory << 20)
    model = ReuseRegressorCV(alphas=[1, 0.01], cv=GroupKFold(2), scoring=scoring, tol=1e-10)
    scores = [model.fit(X, *ROLES, groups="visits").scores_ for X in (FRAME, files(tmp_path))]
    np.testing.assert_allclose(*scores, rtol=1e-4)


def test_a_formula_reads_the_columns_that_it_uses(tmp_path):
    model = ReuseRegressor("poisson", formula="claims ~ age * town + offset(o)", **OPTIONS)
    found = [model.fit(X, sample_weight="w").predict(X) for X in (FRAME, files(tmp_path))]
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_declared_categories_keep_their_order_and_their_numbers(tmp_path):
    frame = pd.DataFrame({"size": pd.Categorical(list("lsm") * 80, list("sml")), "y": FRAME.zone})
    frame["floor"] = pd.Categorical([10, 3] * 120)
    model = ReuseClassifier().fit(one_file(tmp_path, frame, row_group_size=100), "y")
    assert model.categories_ == {"size": list("sml"), "floor": [3, 10]}
    assert model.classes_.tolist() == ["north", "south"]
    sizes = pl.LazyFrame({"size": pl.Series(list("lsm") * 80, dtype=pl.Enum(list("sml")))})
    assert model.fit(sizes, frame.y).categories_ == {"size": list("sml")}


def test_the_names_of_folders_have_the_types_that_pandas_gave_them(tmp_path):
    keys = {"zip": ["007", "010"], "floor": pd.Categorical([3, 10]), "lift": [True, False]}
    frame = pd.concat([pd.DataFrame(keys | {"year": [1, 2], "y": [0.0, 1]})] * 3)
    frame.to_parquet(tmp_path, partition_cols=[*keys, "year"], index=False)
    with pytest.warns(UserWarning, match="'zip' holds mostly numbers"):
        model = ReuseRegressor().fit(tmp_path, "y")
    assert model.categories_ == {"zip": ["007", "010"], "floor": [3, 10]}
    np.testing.assert_allclose(model.predict(frame), frame.y, atol=1e-3)


def test_a_column_of_lists_is_the_features(tmp_path):
    x = FRAME[["age", "w"]].to_numpy()
    path = one_file(tmp_path, pd.DataFrame({"label": FRAME.zone, "embedding": list(x)}))
    model, plain = ReuseClassifier().fit(path, "label"), ReuseClassifier().fit(x, FRAME.zone)
    np.testing.assert_allclose(model.predict_proba(path), plain.predict_proba(x), atol=1e-6)


def test_unseen_levels_are_warned_of_once(expected, tmp_path):
    with pytest.warns(UserWarning, match="'zone'.*'east'") as caught:
        expected.predict(one_file(tmp_path, FRAME.assign(zone="east")))
    assert len(caught) == 1


def overwrite_column(path):
    column = pq.read_metadata(path).row_group(0).column(0)
    with open(path, "r+b") as file:
        file.seek(column.data_page_offset)
        file.write(b"\xff" * 40)


def rewritten(change):
    return lambda path: change(FRAME[80:120].reset_index(drop=True)).to_parquet(path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (rewritten(lambda f: f.drop(columns="age")), "part_9.parquet lacks the column 'age'"),
        (rewritten(lambda f: f.drop(columns="w")), "part_9.parquet lacks the column 'w'"),
        (rewritten(lambda f: f.astype({"age": str})), "'age' has the type.*string in .*part_9"),
        (rewritten(lambda f: f.assign(age=f.age.mask(f.index == 3))), "part_9.*row 3.*'age'"),
        (rewritten(lambda f: f.assign(w=f.w.mask(f.index == 3))), "'w'.*row 3 of .*part_9"),
        (overwrite_column, "part_9.parquet: column 'age' is damaged"),
        (lambda path: os.truncate(path, 100), "part_9.parquet"),
    ],
)
def test_a_fault_names_its_file_and_column(spoil, message, expected, tmp_path):
    spoil(files(tmp_path)[2])
    for use in ReuseRegressor().fit, expected.score:
        with pytest.raises(ValueError, match=message):
            use(tmp_path, *ROLES)


def test_tables_that_cannot_be_fitted(tmp_path):
    with pytest.raises(ValueError, match="holds no Parquet files"):
        ReuseRegressor().fit(tmp_path, "claims")
    with pytest.raises(ValueError, match="has no rows"):
        ReuseRegressor().fit(one_file(tmp_path, FRAME[:0]), "claims")
    with pytest.raises(ValueError, match="'day' of .*all.parquet has the type timestamp"):
        ReuseRegressor().fit(one_file(tmp_path, FRAME.assign(day=pd.Timestamp(0))), "claims")
    with pytest.raises(FileNotFoundError, match="nowhere"):
        ReuseRegressor().fit(f"{tmp_path}/nowhere/", "claims")


def test_a_row_group_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_PIECE_VALUES", 1 << 14)
    values = np.arange(1 << 21, dtype=np.float64)
    table = pa.table({"x": pa.FixedSizeListArray.from_arrays(values, 64)})
    pq.write_table(table, tmp_path / "x.parquet", use_dictionary=False, compression=None)
    before, rows = pa.total_allocated_bytes(), lazy.as_rows(tmp_path / "x.parquet")
    for start in range(0, len(rows), 4096):
        np.testing.assert_array_equal(
            rows[start : start + 4096].ravel(), values[64 * start :][: 1 << 18]
        )
        assert pa.total_allocated_bytes() - before < values.nbytes / 3
