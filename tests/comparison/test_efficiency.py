"""The efficiency against an optimum that the solver did not reach."""

import pytest

import sls_jax as sls
from sls_jax.solvers.options import METHODS


def test_it_is_a_lower_bound_and_the_warning_points_at_the_caller(monkeypatch):
    pan = sls.binary(9, (range(1, 10), 18))
    best = sls.solve(pan, 0.5)
    monkeypatch.setitem(METHODS, "newton", METHODS["newton"]._replace(max_iter=0))
    with pytest.warns(sls.ConvergenceWarning, match="max_iter") as caught:
        assert 0 < sls.efficiency(best, pan, 0.5) < 1
    assert [warning.filename for warning in caught] == [__file__]
