"""Sparse rows on disk are the rows that SciPy holds, and are read a few at a time."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import torch
import zarr
from sklearn.linear_model import LogisticRegression
from torch.utils.data import DataLoader

from torch_reuse import ArrayDataset
from torch_reuse._data import lazy
from torch_reuse.estimators import ReuseClassifier

_RANDOM = np.random.default_rng(0)
DENSE = _RANDOM.poisson(0.3, (300, 12)).astype(np.float32)
DENSE[[0, 150, 299]] = 0
MATRIX, LABELS = sp.csr_array(DENSE), (DENSE[:, :3] + _RANDOM.gumbel(size=(300, 3))).argmax(1)


@pytest.fixture(autouse=True)
def small_reads(monkeypatch):
    monkeypatch.setattr(lazy, "_READ_BYTES", 3000)
    monkeypatch.setattr(lazy, "_GAP_BYTES", 20)


def fill(group, matrix, store):
    group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": list(matrix.shape)})
    for name in ("data", "indices", "indptr"):
        store(name, data=getattr(matrix, name))


def h5ad(folder, matrix=MATRIX, **options):
    with h5py.File(folder / "cells.h5ad", "w") as file:
        file.create_group("obs")
        group = file.create_group("X")
        fill(group, matrix, lambda name, data: group.create_dataset(name, data=data, **options))
    return folder / "cells.h5ad", "X"


def zarr_store(folder, matrix=MATRIX):
    group = zarr.open_group(folder / "cells.zarr", mode="w").create_group("X")
    create = getattr(group, "create_array", None) or group.create_dataset  # zarr 2's name
    fill(group, matrix, lambda name, data: create(name, data=data, chunks=(400,)))
    return folder / "cells.zarr", "X"


def npz(folder, matrix=MATRIX, **options):
    parts = matrix[:100], matrix[:0], matrix[100:]
    for number, part in enumerate(parts):
        sp.save_npz(folder / f"{number}.npz", part, **options)
    return [folder / f"{number}.npz" for number in range(3)]


def untidy():
    """Each entry comes as two halves, and the columns of a row descend."""
    flipped = sp.csr_array(DENSE[:, ::-1] / 2)
    parts = flipped.data.repeat(2), (11 - flipped.indices).repeat(2), 2 * flipped.indptr
    return sp.csr_array(parts, DENSE.shape)


STORED = {
    "hdf5": h5ad,
    "compressed hdf5": lambda at: h5ad(at, MATRIX.astype("u2"), compression="gzip", chunks=(64,)),
    "untidy hdf5": lambda at: h5ad(at, untidy()),
    "hdf5 group": lambda at: h5py.File(h5ad(at)[0])["X"],
    "zarr": zarr_store,
    "zarr group": lambda at: zarr.open(zarr_store(at)[0], mode="r")["X"],
    "npz": npz,
    "plain npz": lambda at: npz(at, compressed=False),
}


@pytest.mark.parametrize("kind", STORED)
def test_stored_matrices_give_their_rows(kind, tmp_path):
    rows = lazy.as_rows(STORED[kind](tmp_path))
    scattered = torch.tensor([0, 0, 3, 50, 99, 100, 101, 150, 230, 299])
    for where in (slice(0, 300), slice(95, 140), slice(7, 7), scattered, slice(0, 1)):
        np.testing.assert_array_equal(rows[where].dense(torch.float32), DENSE[where])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(rows))[3:9].dense(torch.float32), DENSE[3:9]
    )


@pytest.mark.parametrize("kind", ["hdf5", "npz"])
def test_stored_matrices_give_their_optimum(kind, tmp_path):
    stored = STORED[kind](tmp_path)
    ours = ReuseClassifier(alpha=0.01, tol=1e-10, cache_size=100).fit(stored, LABELS)
    theirs = LogisticRegression(C=1 / 3, tol=1e-10).fit(DENSE.astype(float), LABELS)
    np.testing.assert_allclose(ours.predict_proba(stored), theirs.predict_proba(DENSE), atol=1e-4)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_workers_do_not_share_an_open_file(tmp_path):
    data = ArrayDataset(npz(tmp_path, compressed=False), LABELS)
    data[0]
    np.testing.assert_array_equal(
        torch.cat([x for x, _ in DataLoader(data, 50, num_workers=2)]), DENSE
    )


@pytest.mark.parametrize("store", [h5ad, zarr_store, npz])
def test_storage_by_columns_is_refused_with_the_fix(store, tmp_path):
    with pytest.raises(ValueError, match=r"(cells|0)\.\w+: .*column by column.*tocsr"):
        ArrayDataset(store(tmp_path, MATRIX.tocsc()), LABELS)


def test_labels_come_from_the_same_file(tmp_path):
    path, _ = h5ad(tmp_path)
    with h5py.File(path, "r+") as file:
        file["obs/kind/codes"], file["obs/kind/categories"] = LABELS, ["T", "B", "NK"]
        file["obs/kind"].attrs["encoding-type"] = "categorical"
    assert lazy.read_whole((path, "obs/kind")).tolist() == [["T", "B", "NK"][i] for i in LABELS]
    with h5py.File(path, "r+") as file:
        file["obs/kind/codes"][7] = -1
    with pytest.raises(ValueError, match="cells.h5ad.*row 7 is missing"):
        lazy.read_whole((path, "obs/kind"))


def test_an_index_out_of_range_is_an_error_and_no_crash(tmp_path):
    stored = h5ad(tmp_path)
    with h5py.File(stored[0], "r+") as file:
        file["X/indices"][-1] = 1 << 30
    with pytest.raises(ValueError, match="cells.h5ad.*indices"):
        ReuseClassifier().fit(stored, LABELS)
    with pytest.raises(ValueError, match="cells.h5ad.*'/obs' is a group"):
        ArrayDataset((stored[0], "obs"), LABELS)
