"""Newton's method: its optima, its starts, and its path through a grid of t."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.solvers.newton import inner, path


def limited(q):
    loads, X = np.arange(1, q + 1), equations.cube(q)
    return sls.binary(q, (loads, 0.4 * loads.sum())), X[X @ loads <= 0.4 * loads.sum()]


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
@pytest.mark.parametrize(("q", "size"), [(12, 1165), (18, 60_000)])
def test_load_limits(q, size, criterion):
    space, X = limited(q)
    assert space.size == len(X) >= size
    for found in sls.sweep(space, [0.7, 0], criterion):
        assert found.method == "newton"
        equations.assert_certified(X, found, criterion)
        assert np.isin(found.design.points @ 2 ** np.arange(q), X @ 2 ** np.arange(q)).all()


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize(
    "space",
    [sls.binary(8), sls.binary(9), sls.weight_classes(8), sls.weight_classes(300)],
    ids=repr,
)
def test_thresholds_and_flat_optima_do_not_stall(space, criterion):
    ts = [0, 0.754, 0.9, 0.9 + 1e-7, 0.95, 301 / 302, 0.999999]
    exact = sls.sweep(space, ts, criterion, method="closed-form")
    for found, best in zip(sls.sweep(space, ts, criterion, method="newton"), exact, strict=True):
        assert found.converged
        assert found.iterations < 25
        assert_allclose(found.value, best.value, rtol=1e-10)


@pytest.mark.parametrize("method", ["newton", "multiplicative", "optax"])
@pytest.mark.parametrize(
    "criterion", ["I", np.array([[1.0, 0], [1, 2], [0, 1], [3, -1]])], ids=["I", "K"]
)
def test_linear_criteria_in_every_method(method, criterion):
    loads, X = np.array([1, 1, 2, 2]), equations.cube(4)
    chosen = (
        criterion
        if isinstance(criterion, str)
        else sls.linear(np.hstack([criterion, np.eye(4)[:, :2]]))
    )
    found = sls.solve(sls.binary(4, (loads, 4)), 0.5, chosen, method=method, tol=1e-8)
    equations.assert_certified(X[X @ loads <= 4], found, getattr(chosen, "K", chosen), tol=1e-8)


def test_auto_uses_the_symmetry_of_the_i_criterion():
    equations.assert_certified(equations.cube(6), sls.solve(sls.binary(6), 0.8, "I"), "I")
    assert sls.solve(sls.binary(500), 0.8, "I").converged


def test_neighbouring_values_of_t_share_work():
    space, ts = limited(12)[0], np.linspace(0, 0.6, 20)
    apart = sum(sls.solve(space, t).iterations for t in ts)
    assert sum(each.iterations for each in sls.sweep(space, ts)) < apart / 2


def test_the_number_of_compilations_is_bounded(compilations):
    sls.solve(limited(18)[0], 0.1)
    compilations.clear()
    sls.sweep(sls.binary(18, (np.arange(18, 0, -1), 80)), [0.2, 0.9], "A")
    assert not compilations


def test_a_start_is_used():
    space, X = limited(8)
    first = sls.solve(space, 0.5)
    start = (X[:, None] == first.design.points).all(-1) @ first.design.weights
    assert sls.solve(space, 0.5, start=start).iterations == 0 < first.iterations


def test_stopping_short_keeps_a_valid_certificate():
    space, X = limited(12)
    with pytest.warns(sls.ConvergenceWarning):
        short = sls.solve(space, 0.5, max_iter=2)
    assert_allclose(short.gap, equations.certificate(X, short.design, 0.5, "D")[1], rtol=1e-9)
    with pytest.warns(sls.ConvergenceWarning, match="stopped falling"):
        assert sls.solve(space, 0.5, tol=1e-19).iterations < 40


def test_a_limit_is_met_despite_rounding():
    assert [1, 1, 0] in sls.binary(3, ([0.1, 0.2, 0.3], 0.3)).points.tolist()


def test_constraints_that_forbid_single_objects():
    X = equations.cube(17)
    space = sls.binary(17, ([np.ones(17), -np.ones(17)], [10, -7]))
    equations.assert_certified(X[np.abs(X.sum(1) - 8.5) < 2], sls.solve(space, 0.3), "D")


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(2, 5), st.booleans())
def test_c_optimal_designs_agree_with_elfvings_linear_program(seed, q, inside):
    from scipy.optimize import linprog

    random = np.random.default_rng(seed)
    X = random.integers(-2, 3, (20, q)).astype(float)
    c = X[:2].sum(0) if inside else random.normal(size=q)
    assume(np.linalg.matrix_rank(X) == q and c.any())
    least = linprog(np.ones(40), A_eq=np.hstack([X.T, -X.T]), b_eq=c).fun ** 2
    found = sls.solve(sls.candidates(X), 0, sls.linear(c))
    assert found.converged
    assert_allclose(-found.value, least, rtol=1e-9)
    assert_allclose(c @ np.linalg.pinv(found.information, rtol=1e-15) @ c, least, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["D", "A", "I"])
def test_a_path_whose_support_moves(criterion, monkeypatch):
    x, ts = np.linspace(0, 150, 301), np.linspace(0.99, 0, 200)
    X = np.column_stack([x / (25 + x), -x / (25 + x) ** 2])
    with monkeypatch.context() as patch:
        patch.setattr(inner, "maximise", None)  # The path alone must do.
        found = sls.sweep(sls.candidates(X), ts, criterion)
    assert len({each.design.points.tobytes() for each in found}) > 1
    for each in found:
        equations.assert_certified(X, each, criterion)


def test_what_the_path_gets_wrong_is_solved_again(monkeypatch):
    X = np.linspace(-1, 1, 21)[:, None] ** [1, 2]
    wrong = sls.Design(X[[0, 15]], np.ones(2))
    monkeypatch.setattr(path, "follow_path", lambda _, tasks: ((k, wrong, 1) for k in tasks))
    for each in sls.sweep(sls.candidates(X), [0.2, 0.9]):
        equations.assert_certified(X, each, "D")
