"""What must hold for any problem. scripts/soak.py runs the same generator at length."""

from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import CHOICES, Recipe, judge

from torch_reuse._fit import problem

recipes = st.builds(
    Recipe, seed=st.integers(0, 2**31), **{name: st.sampled_from(c) for name, c in CHOICES.items()}
)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(recipes, st.sampled_from([0, problem._ALWAYS_PRECISE_VALUES]))
def test_a_fit_never_claims_more_than_it_reached(recipe, always_precise):
    with mock.patch.object(problem, "_ALWAYS_PRECISE_VALUES", always_precise):
        verdict = judge(recipe)
    assert not (verdict.false_convergence or verdict.bound_too_low or verdict.above_start), verdict
    # Forced on a handful of rows, float32's errors do not average out of the reported objective.
    assert not (verdict.wrong_objective and always_precise), verdict
    assert verdict.result.status in ("converged", "precision_limit")
