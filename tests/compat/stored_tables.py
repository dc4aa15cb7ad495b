"""The pickles that involve data frames, cross-validation or files. Add to them, but change none.

Run it once for each release, as ``write_fixtures.py`` is run.
"""

import io
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy
import torch
from stored_runs import CLASSES, COUNTS, WEIGHTS, X
from torch import nn

from torch_reuse import ArrayDataset, ReuseCatalyst, estimators

FRAME = pd.DataFrame(
    {
        "x": X[:, 0],
        "size": pd.Categorical.from_codes(CLASSES, ["s", "m", "l"]),
        "floor": pd.Categorical(np.array([3, 10, 20])[np.arange(300) % 3]),
        "town": np.array(["b", None, "a", "c"])[np.arange(300) % 4],
    }
)
TABLES = {"pandas": FRAME, "arrow": pa.Table.from_pandas(FRAME), "polars": pl.from_pandas(FRAME)}
_CV = {"alphas": 3, "cv": 2, "random_state": 0}
ESTIMATORS = {
    "regressor": (lambda: estimators.ReuseRegressor("poisson", alpha=0.01), COUNTS),
    "regressor CV": (lambda: estimators.ReuseRegressorCV(drop_first=True, **_CV), COUNTS),
    "classifier CV": (lambda: estimators.ReuseClassifierCV(l1_ratio=0.5, **_CV), COUNTS > 1),
}


def predictions(estimator, table):
    return getattr(estimator, "predict_proba", estimator.predict)(table).tolist()


def write_files(folder):
    """Files that each hold X."""
    np.save(folder / "x.npy", X)
    torch.save(torch.from_numpy(X), folder / "x.pt")
    safetensors.numpy.save_file({"x": X}, folder / "x.safetensors")
    pq.write_table(pa.table({"x": list(X)}), folder / "x.parquet", row_group_size=128)
    with h5py.File(folder / "x.h5", "w") as file:
        file["x"] = X


def features(folder):
    from torch_reuse.estimators._inputs import first_features

    yield from ((path.name, path) for path in sorted(folder.iterdir()))
    yield "hdf5", h5py.File(folder / "x.h5")["x"]
    yield "arrow", pa.array(list(X))
    yield "categorical", first_features(estimators.ReuseRegressor(), FRAME)[0]


class _Pickler(pickle.Pickler):
    """Keeps the names of files apart from their folder, which is another at each reading."""

    def persistent_id(self, value):
        inside = isinstance(value, str) and value.startswith(self.folder)
        return Path(value).name if inside else None


def loads(saved, folder):
    unpickler = type(
        "Unpickler", (pickle.Unpickler,), {"persistent_load": lambda _, name: str(folder / name)}
    )
    return unpickler(io.BytesIO(saved)).load()


def optimizers(folder):
    write_files(folder)
    for name, x in features(folder):
        data = ArrayDataset(x, COUNTS)
        model = nn.Linear(len(data[0][0]), 1)
        optimizer = ReuseCatalyst(
            model, data, nn.MSELoss(), weight_decay=0.01, cache_size=40, seed=0
        )
        optimizer.solve(2)
        pickler = _Pickler(saved := io.BytesIO())
        pickler.folder = str(folder)
        pickler.dump(optimizer)
        yield name, (saved.getvalue(), optimizer.solve().objective)


def fitted_estimators():
    for name, (make, y) in ESTIMATORS.items():
        for library, table in TABLES.items():
            estimator = make().fit(table, y, WEIGHTS)
            facts = estimator.feature_names_.tolist(), predictions(estimator, table)[:24]
            yield f"{name} on {library}", (pickle.dumps(estimator), *facts)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as scratch:
        pickles = {
            "optimizers": dict(optimizers(Path(scratch))),
            "estimators": dict(fitted_estimators()),
        }
    Path(sys.argv[1], "tables.pickle").write_bytes(pickle.dumps(pickles))
