"""Orthogonal arrays and regular fractions are built where they exist, and only there."""

import itertools

import numpy as np
import pytest

from oracles.known_plans import every_array
from sls_jax.constructions.orthogonal_arrays import orthogonal_array, regular_fraction


def is_orthogonal(array, levels, strength=2):
    for some in itertools.combinations(range(len(levels)), min(strength, len(levels))):
        sizes = [levels[k] for k in some]
        cells = np.ravel_multi_index(array[:, some].T, sizes)
        if np.ptp(np.bincount(cells, minlength=np.prod(sizes))):
            return False
    return True


@pytest.mark.parametrize("runs", range(2, 26))
def test_every_array_of_up_to_25_runs_is_built(runs):
    for levels in every_array(runs) - {()}:
        levels = np.random.default_rng(0).permutation(levels).tolist()
        array = orthogonal_array(runs, levels)
        assert array is not None, levels
        assert array.shape == (runs, len(levels))
        assert is_orthogonal(array, levels), levels


@pytest.mark.parametrize(
    ("runs", "levels"),
    [(27, [3] * 13), (32, [8] + [4] * 8), (36, [3] * 7 + [2]), (49, [7] * 8), (64, [4] * 21)],
)
def test_larger_arrays(runs, levels):
    assert is_orthogonal(orthogonal_array(runs, levels), levels)


@pytest.mark.parametrize(
    ("runs", "levels"), [(12, [3, 2, 2, 2, 2, 2]), (18, [3] * 8), (36, [6] * 4), (10, [2] * 3)]
)
def test_an_array_that_cannot_exist_is_not_claimed(runs, levels):
    assert orthogonal_array(runs, levels) is None


@pytest.mark.parametrize(("runs", "factors"), [(16, 5), (32, 6), (64, 8), (128, 11), (256, 17)])
def test_the_largest_fractions_of_resolution_five(runs, factors):
    assert is_orthogonal(regular_fraction(runs, factors), [2] * factors, 4)
