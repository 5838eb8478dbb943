"""Products in double-double arithmetic lie within their error bounds."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sls_jax.base.double_double import DoubleDouble, accurate_matmul


@given(st.integers(0, 2**32), st.sampled_from([1, 5, 32, 33, 300]))
def test_double_double_products_lie_within_their_error(seed, terms):
    random, fractions = np.random.default_rng(seed), np.vectorize(Fraction, otypes=[object])
    left, factor = random.normal(size=(2, 2, terms)) * 10.0 ** random.integers(-9, 9, (2, 2, terms))
    right = random.normal(size=(terms, 2))
    found = accurate_matmul(DoubleDouble.of(left).times(factor), right)
    truth = (fractions(left) * fractions(factor)) @ fractions(right)
    assert (abs(truth - fractions(found.high) - fractions(found.low)) <= found.error).all()
    assert found.error.max() < 1e-24 * np.abs(left * factor).max()
