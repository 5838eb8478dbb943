"""A status, a message or a remark gives the true cause, and claims no more than was shown."""

import jax.numpy as jnp
import numpy as np
import pytest

import sls_jax as sls

CUBIC = "~ x + I(x^2) + I(x^3)"


def test_a_search_is_no_proof():
    assert "no proof" in sls.solve(sls.model(CUBIC, {"x": sls.interval(0, 1)}), 0.5).message
    assert "whole space" in sls.solve(sls.model(CUBIC, {"x": range(9)}), 0.5).message


@pytest.mark.parametrize("method", ["newton", "multiplicative"])
def test_only_the_method_that_ran_is_blamed(method):
    space = sls.model(CUBIC, {"x": range(99)})
    with pytest.warns(sls.ConvergenceWarning, match="raise max_iter"):
        found = sls.solve(space, 0.5, "A", method=method, max_iter=0)
    assert ("multiplicative" in found.message) == (method == "multiplicative")


def test_a_solve_with_no_time_is_not_called_singular():
    space = sls.model(CUBIC, {"x": sls.interval(0, 1)})
    with pytest.warns(sls.ConvergenceWarning, match="time ran out"):
        assert sls.solve(space, 0.5, time_limit=1e-9).status == "time_limit"


def test_a_custom_criterion_is_refused_under_its_own_name():
    space = sls.binary(44, (np.arange(1, 45), 300))
    with pytest.raises(ValueError, match=r"^a custom criterion is certified by a scan"):
        sls.solve(space, 0.5, sls.custom(lambda H: jnp.linalg.slogdet(H)[1]))


@pytest.mark.parametrize(
    ("criterion", "moves"),
    [
        ("D", False),
        ("A", False),
        ("I", False),
        (sls.linear([[1, 0], [2, 1], [0, 3]]), False),
        (sls.subset([1, 2]), False),
        (sls.subset([0]), False),
        (sls.subset([0, 2]), True),
    ],
)
def test_which_designs_move_with_t_under_an_intercept(criterion, moves):
    space = sls.model("~ x + I(x^2)", {"x": np.linspace(1, 3, 9)})
    efficiency = sls.efficiency(sls.solve(space, 0, criterion), space, 0.999, criterion)
    assert efficiency < 0.999 if moves else efficiency == pytest.approx(1, abs=1e-8)
