"""Hadamard matrices and balanced incomplete block designs meet their definitions."""

import numpy as np
import pytest

from sls_jax import theory


@pytest.mark.parametrize("order", [1, 2, *range(4, 113, 4), 184, 244, 344])
def test_hadamard_matrices(order):
    H = theory.hadamard(order)
    assert np.array_equal(H @ H.T, order * np.eye(order))
    assert set(H.flat) <= {1, -1}
    assert set(H[0]) == set(H[:, 0]) == {1}


@pytest.mark.parametrize("q", range(3, 51))
def test_bib_designs_meet_their_definition(q):
    m, s = q // 2, q // 4
    if q % 2 == 0:
        N, (b, r, k, meetings) = theory.d1(q), (4 * m - 2, 2 * m - 1, m, m - 1)
    elif q % 4 == 1:
        N, (b, r, k, meetings) = theory.d2(q), (8 * s + 2, 4 * s + 2, 2 * s + 1, 2 * s + 1)
    else:
        N, (b, r, k, meetings) = theory.d3(q), (q, 2 * s + 2, 2 * s + 2, s + 1)
    assert N.shape == (q, b)
    assert set(N.flat) == {0, 1}
    assert set(N.sum(0)) == {k}
    assert np.array_equal(N @ N.T, meetings + (r - meetings) * np.eye(q))
