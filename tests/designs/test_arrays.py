import itertools

import numpy as np
import pytest

from sls_jax.designs.arrays import orthogonal_array, regular_fraction

# The arrays of up to 25 runs that all others come from, after Kuhfeld's catalogue (SAS, TS-723).
# A factor with k levels may give way to any array of k runs, and any factor may be dropped.
PARENTS = {
    4: [{2: 3}],
    8: [{2: 4, 4: 1}],
    9: [{3: 4}],
    12: [{2: 11}, {2: 4, 3: 1}, {2: 2, 6: 1}],
    16: [{2: 8, 8: 1}, {4: 5}],
    18: [{3: 6, 6: 1}],
    20: [{2: 19}, {2: 8, 5: 1}, {2: 2, 10: 1}],
    24: [{2: 23}, {2: 20, 4: 1}, {2: 13, 3: 1, 4: 1}, {2: 12, 12: 1}, {2: 11, 4: 1, 6: 1}],
    25: [{5: 6}],
}


def every_array(runs):
    """The levels of each, in falling order."""
    parents = [[k for k, n in x.items() for _ in range(n)] for x in PARENTS.get(runs, [])]
    parents += [[k, runs // k] for k in range(2, runs) if runs % k == 0]
    found, waiting = set(), [[runs], *parents]
    while waiting:
        if (levels := tuple(sorted(waiting.pop(), reverse=True))) not in found:
            found.add(levels)
            for k, size in enumerate(levels):
                inner = every_array(size) if size < runs else [()]
                waiting += [[*levels[:k], *own, *levels[k + 1 :]] for own in inner]
    return found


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
