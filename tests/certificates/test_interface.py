"""The upper bound that a value and its gap give, in exact arithmetic."""

from fractions import Fraction

from hypothesis import example, given
from hypothesis import strategies as st

from sls_jax.certificates.interface import upper_bound_of


@given(st.floats(-1e100, 1e100), st.floats(0, 1e100))
@example(1.0, 1e-20)
@example(-1.0, 1e-20)
def test_the_sum_is_never_rounded_down(value, gap):
    assert Fraction(upper_bound_of(value, gap)) >= Fraction(value) + Fraction(gap)
