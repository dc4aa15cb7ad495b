import gymnasium
import numpy as np
import pytest
import scipy.sparse
import torch
from mdp_cases import assert_solved, bench, oracles, small_mdp

from torch_reuse.mdp import solve_average_reward, solve_discounted
from torch_reuse.mdp._inputs import build_model
from torch_reuse.mdp._samples import draw_blocks

P, R = small_mdp()
FLAT = P.reshape(-1, 12)
FORMS = {
    "tensor": lambda: torch.tensor(P, requires_grad=True),
    "read-only": lambda: np.broadcast_to(P, P.shape),
    "negative strides": lambda: P[::-1].copy()[::-1],
    "column-major": lambda: np.asfortranarray(FLAT),
    "list": P.tolist,
    "scipy csr": lambda: scipy.sparse.csr_matrix(FLAT),
    "scipy csc": lambda: scipy.sparse.csc_array(FLAT),
    "scipy 3-d": lambda: scipy.sparse.coo_array(P),
    "torch coo": lambda: torch.tensor(P).to_sparse(),
    "torch hybrid": lambda: torch.tensor(P).to_sparse(2),
    "torch csr": lambda: torch.tensor(FLAT).to_sparse_csr(),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("mode", [None, "reuse"])
def test_matrix_forms(form, mode):
    if form == "scipy 3-d":
        pytest.importorskip("scipy", "1.15")
    assert_solved(solve_discounted(FORMS[form](), R, 0.99, mode=mode, seed=0), P, R, 0.99)


def test_float32_rows_are_normalised():
    rounded = P.astype(np.float32)
    exact = rounded / rounded.sum(-1, keepdims=True, dtype=np.float64)
    assert_solved(solve_discounted(rounded, R + 100, 0.999, seed=0), exact, R + 100, 0.999)


@pytest.mark.parametrize("form", ["masked", "masked sparse", "masked callables", "lists", "states"])
def test_ragged_forms(form):
    counts = np.arange(12) % 3 + 1
    exists = np.arange(3) < counts[:, None]
    masked = np.where(exists, R, -np.inf)
    actions, states = exists.T.nonzero()  # ordered by action, so states are not sorted
    arguments = {
        "masked": {"P": P * exists[..., None], "r": masked},
        "masked sparse": {"P": scipy.sparse.csr_array(FLAT), "r": masked},
        "masked callables": {"r": masked, **oracles(P)[0]},
        "lists": {
            "P": [block[:count] for block, count in zip(P, counts, strict=True)],
            "r": [list(row[:count]) for row, count in zip(R, counts, strict=True)],
        },
        "states": {"P": P[states, actions], "r": R[states, actions], "states": states},
    }[form]
    assert_solved(solve_discounted(gamma=0.99, seed=0, **arguments), P, masked, 0.99)


def test_policy_keeps_action_numbers_past_a_missing_action():
    masked = np.where([False, True, True], R, -np.inf)
    assert_solved(solve_discounted(P, masked, 0.99, seed=0), P, masked, 0.99)


@pytest.mark.parametrize(
    ("name", "state", "value"),
    [
        ("Taxi-v4", 328, 9.62207),
        ("CliffWalking-v1", 36, -12.2479),
        ("FrozenLake8x8-v1", 0, 0.41464),
    ],
)
def test_gymnasium_tables_end_at_termination(name, state, value):
    table = gymnasium.make(name).unwrapped.P
    result = solve_discounted(table, gamma=0.99, eps=1e-6, seed=0)
    assert len(result.values) == len(result.policy) == len(table)
    assert result.values[state].item() == pytest.approx(value, abs=1e-5)
    achieved = bench.toy_text(name).policy_values([*result.policy.tolist(), 0], 0.99)
    assert achieved[:-1] == pytest.approx(result.values.numpy(), abs=1e-6)


def test_table_that_never_terminates_gains_no_state():
    table = {0: {0: [(1.0, 1, 1, False)]}, 1: {0: [(0.5, 0, 2, False), (0.5, 0, 4, False)]}}
    assert solve_average_reward(table, seed=0).gain == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("matrix", [P, scipy.sparse.csr_array(FLAT)], ids=["dense", "sparse"])
def test_samples_follow_the_rows(matrix):
    model = build_model(matrix, R, None, None)
    (block,) = draw_blocks(model, 1, 10_000, torch.Generator().manual_seed(0))
    frequencies = block.matrix.to_dense().numpy()
    assert np.abs(frequencies - FLAT).max() < 0.025 and not frequencies[FLAT == 0].any()


def with_first(array, value):
    changed = array.copy()
    changed[(0,) * array.ndim] = value
    return changed


CALLABLES = oracles(P)[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": with_first(P, 2)}, "sum to 1.*state 0, action 0"),
        ({"P": scipy.sparse.csr_array(FLAT.shape)}, "sum to 1"),
        ({"P": with_first(P, np.nan)}, "P holds NaN"),
        ({"P": with_first(P, -0.1)}, "negative"),
        ({"P": P.transpose(1, 0, 2)}, r"must have shape \(12, 3, 12\)"),
        ({"P": P.astype(complex)}, "real numbers"),
        ({"P": scipy.sparse.csr_array(FLAT * 1j)}, "real numbers"),
        ({"P": gymnasium.make("FrozenLake-v1")}, "env.unwrapped.P"),
        ({"r": with_first(R, np.nan)}, "r holds NaN"),
        ({"r": R * 1e307}, "overflow"),
        ({"r": np.full_like(R, -np.inf)}, "state 0 has no action"),
        ({"r": R.ravel()}, "together with states="),
        ({"r": None}, "r is required"),
        ({"r": R.ravel(), "states": np.zeros(36)}, "integer"),
        ({"r": R.ravel(), "states": [0, 1]}, "each of the 36"),
        ({"P": [[[1.0]]], "r": [[1, 2]]}, r"P\[0\] must have shape"),
        ({"P": {0: {0: [(1.0, 0, 0, False)]}}}, "leave out r"),
        ({"P": {0: {0: [(1.0, 5, 0, False)]}}, "r": None}, "next state 5"),
        ({"P": {0: {0: [(1.0, 0)]}}, "r": None}, "tuples"),
        ({"P": {0: {0: []}}, "r": None}, "sum to 1"),
        ({"P": {1: {}}, "r": None}, "keys"),
        ({"P": CALLABLES["P"]}, "go together"),
        ({"simulator": CALLABLES["simulator"]}, "go together"),
        (CALLABLES | {"P": lambda v: v}, "shape of r"),
        (CALLABLES | {"P": lambda v: 2 * CALLABLES["P"](v)}, "sum to 1"),
        (CALLABLES | {"P": lambda v: R * np.nan}, "returned NaN"),
        (CALLABLES | {"simulator": lambda count, _: [0]}, "must return shape"),
        (CALLABLES | {"simulator": lambda count, _: np.full((36, count), 12)}, "from 0 to 11"),
        ({"gamma": 1}, "solve_average_reward"),
        ({"gamma": np.nan}, "gamma must be in"),
        ({"gamma": None}, "gamma must be given"),
        ({"eps": 0}, "eps must lie in"),
        ({"inner_gamma": 0.95}, "at most 0.9"),
        ({"samples": 0}, "samples must be"),
        ({"max_queries": 0}, "max_queries must be"),
        ({"sub_solver": "svrg"}, "sub_solver must be one of"),
        ({"mode": "fresh"}, "mode must be one of"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_discounted(**{"P": P, "r": R, "gamma": 0.9, "seed": 0} | changes)
