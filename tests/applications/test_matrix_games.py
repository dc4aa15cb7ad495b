import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp, xlogy

from torch_reuse.framework import GridNoise, UniformNoise
from torch_reuse.games import MatrixOracle, solve_game

METHODS = ["variance_reduced", "mirror_prox"]
DOMAINS = ["ball", "simplex"]


def small_game():
    rng = np.random.default_rng(0)
    return rng.normal(size=(12, 7)), rng.normal(size=12), rng.normal(size=7)


def low_rank_game(height, width):
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(n, 30)))[0] for n in (height, width))
    b, c = left @ rng.normal(size=30) / 250, right @ rng.normal(size=30) / 250
    return left / np.arange(1, 31) @ right.T, b, c


def best_on_ball(pull, mu):
    """max over the unit ball of pull @ u - mu/2 |u|^2, at its maximiser."""
    u = pull / max(np.linalg.norm(pull), mu)
    return pull @ u - mu / 2 * u @ u


def conceded(x, A, b, c, domain, mu_x, mu_y):
    payoffs = A @ x + b
    if domain == "ball":
        best = best_on_ball(payoffs, mu_y)
    else:
        best = mu_y * logsumexp(payoffs / mu_y) if mu_y else payoffs.max()
    return best + c @ x + mu_x / 2 * x @ x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("mu_x, mu_y", [(0, 0), (3, 0), (0, 0.5), (5, 9)])
def test_strategies_are_feasible_and_have_the_reported_gap(method, domain, mu_x, mu_y):
    A, b, c = small_game()
    result = solve_game(
        A, b, c, y_domain=domain, mu_x=mu_x, mu_y=mu_y, eps=1e-5, method=method, seed=0
    )
    x, y = result.x.numpy(), result.y.numpy()
    assert np.linalg.norm(x) <= 1 + 1e-12
    if domain == "ball":
        assert np.linalg.norm(y) <= 1 + 1e-12
    else:
        assert y.min() >= 0 and y.sum() == pytest.approx(1, abs=1e-12)
    regulariser = y @ y / 2 if domain == "ball" else xlogy(y, y).sum()
    secured = b @ y - mu_y * regulariser - best_on_ball(A.T @ y + c, mu_x)
    upper = conceded(x, A, b, c, domain, mu_x, mu_y)
    assert result.bracket == pytest.approx((secured, upper), abs=1e-11)
    assert result.converged and upper - secured <= result.gap <= 1e-5


@pytest.mark.parametrize("domain", DOMAINS)
def test_bracket_holds_the_slsqp_value(domain):
    problem = (*small_game(), domain, 0.3, 0.5)
    in_ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    value = minimize(conceded, np.zeros(7), problem, "SLSQP", constraints=in_ball, tol=1e-12).fun
    lower, upper = solve_game(*small_game(), y_domain=domain, mu_x=0.3, mu_y=0.5, seed=0).bracket
    assert lower - 1e-8 <= value <= upper + 1e-8


def test_minimax_regression_matches_linprog():
    X, target, _ = small_game()
    A, b = np.vstack([X, -X]), np.concatenate([-target, target]) / 10
    exact = linprog(np.eye(8)[-1], np.column_stack([A, -np.ones(24)]), -b, bounds=(None, None))
    assert np.linalg.norm(exact.x[:-1]) < 1
    lower, upper = solve_game(A, b, y_domain="simplex", eps=1e-4, seed=0).bracket
    assert lower <= exact.fun <= upper <= lower + 1e-4


def test_reuse_on_two_balls_saves_products_and_rows():
    problem = low_rank_game(2000, 200)
    reused, fresh = (solve_game(*problem, mode=mode, seed=0) for mode in ("reuse", "standard"))
    assert reused.full_queries <= solve_game(*problem, method="mirror_prox").full_queries / 4
    assert reused.sample_queries == 2 * 160
    assert (reused.queries.keys() < 2000).sum() <= (fresh.queries.keys() < 2000).sum() / 8


def test_reuse_on_the_simplex_saves_products_and_entries():
    A, _, c = low_rank_game(60, 2000)
    problem = A / np.linalg.norm(A, axis=1).max(), np.random.default_rng(0).normal(size=60) / 50, c
    reused, classical = (
        solve_game(*problem, y_domain="simplex", eps=2e-3, method=m, seed=0) for m in METHODS
    )
    assert reused.full_queries <= classical.full_queries / 3
    assert 0 < (reused.queries.keys() >= sum(A.shape)).sum() <= 0.05 * A.size


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(
    "options",
    [
        {"samples": 1},
        {"noise": UniformNoise(1e-6)},
        {"noise": UniformNoise(10.0)},
        {"noise": GridNoise(1e-6, 2), "mode": "noisy"},
    ],
)
def test_poor_samples_and_noise_cannot_stall_a_run(domain, options):
    assert solve_game(*small_game(), y_domain=domain, eps=1e-2, seed=0, **options).converged


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method, scale):
    plain = solve_game(*small_game(), method=method, seed=0)
    scaled = solve_game(*(scale * p for p in small_game()), eps=1e-3 * scale, method=method, seed=0)
    torch.testing.assert_close(scaled.x, plain.x)


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("zeroed", [np.s_[:], np.s_[:5], np.s_[:, 2:]])
@pytest.mark.parametrize("method", [None, "variance_reduced"])
def test_zero_rows_and_columns(domain, zeroed, method):
    A, b, c = small_game()
    A[zeroed] = 0
    result = solve_game(A, b, c, y_domain=domain, method=method, seed=0)
    assert result.converged
    assert result.bracket[1] == pytest.approx(conceded(result.x.numpy(), A, b, c, domain, 0, 0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("eps, budget", [(1e-9, 1), (1e-9, 6), (1e-30, 200)])
def test_running_out_is_reported(method, eps, budget):
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = solve_game(*small_game(), eps=eps, method=method, max_queries=budget, seed=0)
    assert not result.converged and result.gap > eps and result.full_queries == budget


def samples_by_default(*problem, **options):
    with pytest.warns(RuntimeWarning, match="not converged"):
        return solve_game(*problem, eps=1e-12, max_queries=2, seed=0, **options).sample_queries > 0


def test_the_default_samples_only_where_that_saves_time():
    square, tall = low_rank_game(800, 800), low_rank_game(2000, 50)
    assert samples_by_default(*square)
    assert not samples_by_default(*tall)
    assert not samples_by_default(*square, y_domain="simplex")
    assert not samples_by_default(*tall, y_domain="simplex")
    full_rank = np.random.default_rng(0).normal(size=(800, 800))
    assert not samples_by_default(full_rank, *square[1:])


@pytest.mark.parametrize(
    "option",
    [{"method": "variance_reduced"}, {"samples": 100}, {"mode": "reuse"}, {"noise": lambda z: z}],
)
def test_a_sampling_option_selects_the_sampled_method(option):
    assert not samples_by_default(*small_game(), y_domain="simplex")
    assert samples_by_default(*small_game(), y_domain="simplex", **option)


def test_oracle_calls_match_the_counts():
    A, b, c = small_game()
    products, reads = [], []
    oracle = MatrixOracle(
        A.shape,
        lambda x: products.append(x) or A @ x.numpy(),
        lambda y: A.T @ y.numpy(),
        rows=lambda i: reads.append(len(i)) or A[i.numpy()],
        columns=lambda j: reads.append(len(j)) or A[:, j.numpy()],
        row_norms=np.linalg.norm(A, axis=1),
        column_norms=np.linalg.norm(A, axis=0),
    )
    result = solve_game(oracle, b, c, mode="standard", seed=0)
    assert (result.full_queries, result.sample_queries) == (len(products), sum(reads))
    torch.testing.assert_close(result.x, solve_game(A, b, c, mode="standard", seed=0).x)


def test_products_alone_suffice_for_mirror_prox():
    A, b, c = map(torch.from_numpy, small_game())
    oracle = MatrixOracle(A.shape, A.mv, A.T.mv)
    assert solve_game(oracle, b, c, method="mirror_prox").converged
    with pytest.raises(ValueError, match="rows=.*mirror_prox"):
        solve_game(oracle, b, c)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"b": np.ones(7)}, r"b must have shape \(12,\)"),
        ({"c": np.full(7, np.inf)}, "c contains NaN"),
        ({"y_domain": "box"}, "y_domain"),
        ({"mu_x": -1}, "mu_x"),
        ({"mu_y": np.nan}, "mu_y"),
        ({"eps": 0}, "eps"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        solve_game(small_game()[0], **options)
