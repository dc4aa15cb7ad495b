"""Arrays on disk give the same rows and the same fit as in memory, and are read in slices."""

import pickle

import numpy as np
import pytest
import torch
from reference import make_case
from torch.utils.data import DataLoader, Subset

from torch_reuse import ArrayDataset
from torch_reuse._data import lazy

library = pytest.importorskip

CASE = make_case(rows=300)
X, Y = CASE.X, CASE.y[:, None]
SHARDS = X[:100], X[100:101], X[:0], X[101:]
ROW_BYTES = X[0].nbytes


@pytest.fixture(autouse=True)
def small_reads(monkeypatch):
    monkeypatch.setattr(lazy, "_READ_BYTES", 70 * ROW_BYTES)
    monkeypatch.setattr(lazy, "_GAP_BYTES", 8 * ROW_BYTES)


def hdf5(path, x=X, **options):
    with library("h5py").File(path.with_suffix(".h5"), "w") as file:
        file["y"] = Y
        file.create_dataset("x", data=x, **options)
    return library("h5py").File(path.with_suffix(".h5"))["x"]


def zarr(path, x=X):
    array = library("zarr").open(
        path.with_suffix(".zarr"), mode="w", shape=x.shape, chunks=(64, 4), dtype=x.dtype
    )
    array[:] = x
    return array


def safetensors(path, x=X):
    library("safetensors.numpy").save_file({"x": x, "y": Y}, path.with_suffix(".safetensors"))
    return library("safetensors").safe_open(path.with_suffix(".safetensors"), "pt").get_slice("x")


def arrow(kind):
    pa = library("pyarrow")
    kind = pa.list_(pa.float32(), X.shape[1]) if kind == "fixed" else pa.large_list(pa.float32())
    return pa.chunked_array([pa.array(list(x), kind) for x in SHARDS])


def parquet(path, x):
    pa = library("pyarrow")
    table = pa.table({"x": pa.array(list(x), pa.list_(pa.float32()))})
    library("pyarrow.parquet").write_table(table, path.with_suffix(".parquet"), row_group_size=40)


def hugging_face(**options):
    backwards = library("datasets").Dataset.from_dict({"x": X[::-1], "y": Y[::-1]})
    return backwards.select(range(299, -1, -1)).with_format(**options)


def files(folder, suffix, write, name=None):
    paths = [folder / f"{number}{suffix}" for number in range(len(SHARDS))]
    for path, x in zip(paths, SHARDS, strict=True):
        write(path, x)
    return [str(path) if name is None else (path, name) for path in paths]


STORED = {
    "hdf5": lambda at: hdf5(at / "x"),
    "compressed hdf5": lambda at: hdf5(at / "x", chunks=(32, 2), compression="gzip"),
    "zarr": lambda at: zarr(at / "x"),
    "safetensors": lambda at: safetensors(at / "x"),
    "arrow lists": lambda at: arrow("variable"),
    "arrow lists of fixed size": lambda at: arrow("fixed"),
    "datasets": lambda at: hugging_face(type=None)["x"],
    "formatted datasets": lambda at: hugging_face(type="torch")["x"],
    "npy files": lambda at: files(at, ".npy", np.save),
    "memory maps": lambda at: [np.load(path, "r") for path in files(at, ".npy", np.save)],
    "torch files": lambda at: files(at, ".pt", lambda path, x: torch.save(torch.tensor(x), path)),
    "hdf5 files": lambda at: files(at, ".h5", hdf5, "x"),
    "zarr files": lambda at: files(at, ".zarr", zarr),
    "safetensors files": lambda at: files(at, ".safetensors", safetensors, "x"),
    "parquet files": lambda at: files(at, ".parquet", parquet),
}


@pytest.mark.parametrize("kind", STORED)
def test_stored_arrays_give_their_rows(kind, tmp_path):
    rows = lazy.as_rows(STORED[kind](tmp_path))
    assert isinstance(rows, lazy.LazyArray) and rows.shape == X.shape
    scattered = torch.tensor([0, 0, 3, 50, 99, 100, 101, 102, 230, 299])
    for where in (slice(0, 300), slice(95, 140), slice(7, 7), scattered):
        np.testing.assert_array_equal(rows[where], X[where])


@pytest.mark.parametrize("kind", ["compressed hdf5", "npy files"])
def test_stored_arrays_give_their_optimum(kind, tmp_path):
    model, result = CASE.fit(loader=ArrayDataset(STORED[kind](tmp_path), Y), cache_size=20)
    assert result.converged and CASE.gap(model) < 1e-5


class Watched:
    def __init__(self, chunks=None):
        self.shape, self.chunks, self.reads = X.shape, chunks, []

    def __getitem__(self, rows):
        self.reads.append((rows.start, rows.stop))
        return X[rows]


def test_reads_are_short_and_skip_rows_that_are_not_wanted():
    array = Watched()
    CASE.fit(loader=Subset(ArrayDataset(array, Y), [*range(150), *range(250, 300, 2)]))
    assert max(stop - start for start, stop in array.reads) == 70
    assert not any(start < 250 and stop > 150 for start, stop in array.reads)


def test_small_batches_decode_each_chunk_once():
    array = Watched(chunks=(128, 6))
    batches = list(DataLoader(ArrayDataset(array, Y), 50))
    assert array.reads[1:] == [(0, 128), (128, 256), (256, 300)]
    np.testing.assert_array_equal(torch.cat([x for x, _ in batches]), X)


def test_an_hdf5_dataset_can_go_to_workers(tmp_path):
    hdf5(tmp_path / "x")
    with library("h5py").File(tmp_path / "x.h5") as file:
        data = pickle.loads(pickle.dumps(ArrayDataset(file["x"], file["y"])))
    np.testing.assert_array_equal(data[-1][0], X[-1])
    (tmp_path / "x.h5").unlink()
    with pytest.raises(ValueError, match="closed and cannot be opened again"):
        data[0]


def test_a_datasets_dataset_as_the_loader():
    data = hugging_face(type="torch")
    model, _ = CASE.fit(loader=data, unpack=lambda batch: (batch["x"], batch["y"]))
    assert CASE.gap(model) < 1e-5


def test_faults_in_stored_arrays_are_named(tmp_path):
    hdf5(tmp_path / "x")
    with pytest.raises(ValueError, match=r"holds \['x', 'y'\]. Give \(path, name\)"):
        ArrayDataset(tmp_path / "x.h5", Y)
    np.save(tmp_path / "narrow.npy", X[:, :4])
    with pytest.raises(ValueError, match=r"shard 1.*\(70, 4\)"):
        shards = [(tmp_path / "x.h5", "x"), tmp_path / "narrow.npy"]
        CASE.fit(loader=ArrayDataset(shards, np.r_[Y, Y]))
    with pytest.raises(ValueError, match="of one length"):
        lazy.as_rows(library("pyarrow").array([[1, 2], [3], [4, 5, 6]]))[:3]
