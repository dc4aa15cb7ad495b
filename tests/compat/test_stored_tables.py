"""Earlier releases' pickles of fits to data frames and to files open, and go on as they did."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from stored_tables import TABLES, loads, predictions, write_files


def each(kind):
    cases = [
        pytest.param(name, saved, id=f"{path.parent.name} {name}")
        for path in sorted(Path(__file__).parent.glob("*/tables.pickle"))
        for name, saved in pickle.loads(path.read_bytes())[kind].items()
    ]
    assert cases
    return pytest.mark.parametrize("name, saved", cases)


@each("optimizers")
def test_a_pickled_optimizer_reads_its_data_again(name, saved, tmp_path):
    write_files(tmp_path)
    result = pickle.loads(pickle.dumps(loads(saved[0], tmp_path))).solve()
    assert result.converged and result.objective == pytest.approx(saved[1], rel=1e-5)


@each("estimators")
def test_a_pickled_estimator_finds_its_levels(name, saved):
    estimator, (names, expected) = pickle.loads(saved[0]), saved[1:]
    assert estimator.feature_names_.tolist() == names
    found = predictions(estimator, TABLES[name.split()[-1]])
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=1e-6)
