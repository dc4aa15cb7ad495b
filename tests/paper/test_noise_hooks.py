"""The noise hooks' total variation, measured, and the theorem's parameters."""

import math

import pytest
import torch

from torch_reuse.framework import GridNoise, UniformNoise, noise_parameters

DRAWS = 20_000


def outputs(hook, solution, seed):
    return hook(solution.expand(DRAWS, -1), torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("dimension", [1, 10, 100])
@pytest.mark.parametrize("grid", [False, True])
def test_total_variation_matches_the_corrected_formula(grid, dimension):
    error, allowed = 1e-2, 0.1
    found = noise_parameters(error, allowed, dimension, grid=grid)
    exact = torch.linspace(-1, 1, dimension, dtype=torch.float64) + math.pi
    ideal, actual = outputs(found.hook, exact, 0), outputs(found.hook, exact + found.accuracy, 1)
    # Both laws are flat on boxes of one size, so their distance is the mass of one outside the
    # other. The first box is pooled over coordinates, which pins its edges closely enough.
    centre = torch.floor(exact / found.accuracy) * found.accuracy if grid else exact
    edge = (ideal - centre).abs().max() + 1e-3 * found.accuracy
    measured = float(((actual - centre).abs() > edge).any(1).double().mean())
    share = 1 / (2 * math.ceil(dimension / (2 * allowed)) + 1) if grid else allowed / dimension
    formula = 1 - (1 - share) ** dimension
    assert measured == pytest.approx(formula, abs=4 * math.sqrt(formula / DRAWS))
    assert found.total_variation == pytest.approx(formula) and formula <= allowed
    assert (actual - exact).abs().max() <= error


@pytest.mark.parametrize(
    ("hook", "low", "high", "cells"),
    [(UniformNoise(0.5), -0.2, 0.8, 10), (GridNoise(0.25, 2), -0.375, 0.875, 5)],
)
def test_noise_is_flat_and_independent_across_coordinates(hook, low, high, cells):
    noisy = outputs(hook, torch.full((2,), 0.3, dtype=torch.float64), 0)
    shares = torch.histogramdd(noisy, cells, range=[low, high] * 2).hist / DRAWS
    assert float(shares.sum()) == pytest.approx(1)
    assert (shares * cells**2 - 1).abs().max() < 5 * cells / math.sqrt(DRAWS)


def test_grid_noise_forgets_the_position_within_a_cell():
    hook = GridNoise(0.25, 3)
    low, high = (outputs(hook, torch.tensor([value]), 0) for value in (-0.49, -0.26))
    assert torch.equal(low, high) and low.unique().tolist() == [k / 4 for k in range(-5, 2)]


@pytest.mark.parametrize("grid", [False, True])
def test_parameters_below_the_resolution_warn(grid):
    assert noise_parameters(1e-4, 0.01, 100, grid=grid).representable
    for options in ({"dtype": torch.float32}, {"magnitude": 1e9}):
        with pytest.warns(UserWarning, match="below the resolution"):
            assert not noise_parameters(1e-4, 0.01, 100, grid=grid, **options).representable


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: UniformNoise(-1), "width"),
        (lambda: UniformNoise(math.nan), "width"),
        (lambda: GridNoise(0, 1), "spacing"),
        (lambda: GridNoise(1, 0.5), "radius"),
        (lambda: noise_parameters(0, 0.1, 1), "error > 0"),
        (lambda: noise_parameters(1, 1, 1), "total_variation < 1"),
        (lambda: noise_parameters(1, 0.1, 0), "dimension >= 1"),
        (lambda: noise_parameters(1, 0.1, 1, magnitude=-1), "magnitude"),
    ],
)
def test_bad_parameters_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
