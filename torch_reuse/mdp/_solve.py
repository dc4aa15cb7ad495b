"""The public solvers."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from typing import Any, Literal

from torch import Tensor

from torch_reuse._checks import check_count
from torch_reuse._docstrings import inherits_docs
from torch_reuse._matrix import check_tolerance
from torch_reuse.framework import Mode
from torch_reuse.mdp._certificate import Backup
from torch_reuse.mdp._inputs import build_model
from torch_reuse.mdp._model import Model
from torch_reuse.mdp._policy_iteration import policy_iteration, suits_policy_iteration
from torch_reuse.mdp._proximal import ProximalRewardMethod
from torch_reuse.mdp._results import AverageRewardResult, DiscountedResult
from torch_reuse.mdp._transitions import Simulator


def solve_discounted(
    P: Any,
    r: Any = None,
    gamma: float | None = None,
    *,
    eps: float = 1e-4,
    states: Any = None,
    simulator: Simulator | None = None,
    sub_solver: Literal["pooled", "tvrvi"] | None = None,
    inner_gamma: float | None = None,
    samples: int | None = None,
    max_queries: int = 100_000,
    mode: Mode | None = None,
    noise: Callable[[Tensor], Tensor] | None = None,
    seed: int | None = None,
) -> DiscountedResult:
    """Find values and a policy within ``eps`` of the best discounted reward, in every state.

    If it cannot certify ``eps``, it gives a ``RuntimeWarning`` and ``converged=False`` with valid
    bounds. Work is in float64, on the device of ``P``.

    A stored ``P`` is solved by policy iteration, unless it has over 2,000 entries a row, or is
    sparse and SciPy is missing. Those, a callable ``P``, and any of ``sub_solver``,
    ``inner_gamma``, ``samples``, ``mode`` and ``noise`` select the sampled method.

    Args:
        P: transition probabilities, whose rows sum to 1 within 1e-5 and are then normalised. One
            of: a dense or sparse array of shape (states, actions, states) or (pairs, states); a
            list with an (actions, states) array for each state; a gymnasium table,
            ``env.unwrapped.P``, where no reward follows a terminal transition; a callable that maps
            a float64 tensor ``v`` to ``P @ v``. A callable that computes in float32 must return
            float32, so that the bounds allow for its rounding.
        r: rewards, of shape (states, actions) with ``-inf`` for a missing action; or (pairs,)
            together with ``states``; or a list like ``P``. Left out for a gymnasium table.
        gamma: the discount, in [0, 1). Required.
        eps: the absolute error allowed.
        states: the state of each pair. A state's actions are numbered in order of appearance.
        simulator: required with a callable ``P``. ``simulator(count, generator)`` returns integer
            next states of shape ``(*r.shape, count)``, given a CPU ``torch.Generator``.
        sub_solver: ``"pooled"``, the default, iterates on one empirical model. ``"tvrvi"`` is
            truncated variance-reduced value iteration, which takes more of both kinds of query.
        inner_gamma: the first discount of the sub-problems, at most the problem's own. By default
            0.99, or 0.9 for ``"tvrvi"``. A higher one saves products but needs more samples, and 0
            gives value iteration.
        samples: the first number of next states drawn for each pair. By default 64, or 16 a sweep
            for ``"tvrvi"``.
        max_queries: the most products to take. Checking a callable's row sums takes one.
        mode: ``"reuse"``, the default, draws once; ``"standard"`` and ``"noisy"`` draw for every
            sub-problem.
        noise: perturbs each sub-problem's solution, except in ``"standard"`` mode. Under a
            discount, keep its width below ``eps * (1 - gamma) / 8``.
        seed: seeds samples and noise. None takes a seed from torch's global generator.

    Examples:
        >>> P = torch.eye(2).expand(2, 2, 2)  # action a leads to state a
        >>> solve_discounted(P, torch.tensor([[1.0, 0], [0, 2]]), gamma=0.9).policy
        tensor([1, 1])
    """
    if not isinstance(gamma, float | numbers.Real):
        raise TypeError(f"gamma must be given as a float, got {gamma!r}")
    gamma = float(gamma)
    if not 0 <= gamma < 1:
        raise ValueError(
            f"gamma must be in [0, 1), got {gamma}. Without a discount, use solve_average_reward."
        )
    model = build_model(P, r, states, simulator)
    backup, converged = _solve(
        model, gamma, eps, sub_solver, inner_gamma, samples, max_queries, mode, noise, seed
    )
    return DiscountedResult(
        values=backup.lower_values()[: model.reported],
        error_bound=backup.error_bound,
        policy=model.policy(backup.pairs),
        converged=converged,
        queries=model.queries,
    )


@inherits_docs(solve_discounted)
def solve_average_reward(
    P: Any,
    r: Any = None,
    *,
    eps: float = 1e-4,
    states: Any = None,
    simulator: Simulator | None = None,
    sub_solver: Literal["pooled", "tvrvi"] | None = None,
    inner_gamma: float | None = None,
    samples: int | None = None,
    max_queries: int = 100_000,
    mode: Mode | None = None,
    noise: Callable[[Tensor], Tensor] | None = None,
    seed: int | None = None,
) -> AverageRewardResult:
    """Find the best long-run reward per step, and a policy that earns it, to within ``eps``.

    It needs no mixing time, and chains may be periodic. If the optimal gain differs between states
    it warns and returns ``converged=False``, with an interval that holds all the gains. The method
    is chosen as in ``solve_discounted``.

    Examples:
        >>> P = torch.eye(2).expand(2, 2, 2)  # action a leads to state a
        >>> round(solve_average_reward(P, torch.tensor([[1.0, 0], [0, 2]])).gain, 3)
        2.0
    """
    model = build_model(P, r, states, simulator)
    backup, converged = _solve(
        model, 1.0, eps, sub_solver, inner_gamma, samples, max_queries, mode, noise, seed
    )
    return AverageRewardResult(
        gain=(backup.low + backup.high) / 2,
        gain_bounds=backup.gain_bounds(),
        policy=model.policy(backup.pairs),
        converged=converged,
        queries=model.queries,
    )


def _solve(
    model: Model,
    gamma: float,
    eps: float,
    sub_solver: str | None,
    inner_gamma: float | None,
    samples: int | None,
    max_queries: int,
    mode: Mode | None,
    noise: Callable[[Tensor], Tensor] | None,
    seed: int | None,
) -> tuple[Backup, bool]:
    """Check the settings, run the method that they select, and warn if it falls short."""
    check_tolerance("eps", eps)
    check_count("max_queries", max_queries)
    if max_queries <= model.queries.full:
        raise ValueError("max_queries must be at least 2 for a callable P, whose check takes one")
    sampling = (sub_solver, inner_gamma, samples, mode, noise)
    if all(option is None for option in sampling) and suits_policy_iteration(model):
        backup, failure = policy_iteration(model, gamma, eps, max_queries)
    else:
        backup, failure = ProximalRewardMethod(model, gamma, *sampling, seed).run(eps, max_queries)
    if failure is not None:
        warnings.warn(
            f"the MDP solver did not converge (error bound {backup.error_bound:.3g}, "
            f"eps={eps:g}): {failure.value.format(max_queries=max_queries)}",
            RuntimeWarning,
            stacklevel=3,
        )
    return backup, failure is None
