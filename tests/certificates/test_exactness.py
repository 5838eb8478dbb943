"""Certificates, checked in 80 digits. `scripts/bench trust` does the same for 5,000 problems."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations, high_precision, seeded_problems

YEARS = np.linspace(1990, 2020, 61)[:, None] ** np.arange(5)
A, B = np.array(list(itertools.product([145.0, 150, 155], repeat=2))).T
SURFACE = np.column_stack([A**0, A, B, A * A, B * B, A * B])


@pytest.mark.parametrize("criterion", "DAIcK")
@pytest.mark.parametrize(
    "family", [family for family in seeded_problems.FAMILIES if family != "regression"]
)
def test_seeded_problems(family, criterion):
    for seed in range(6 if family in seeded_problems.FAMILIES[:3] else 1):
        case = seeded_problems.problem(
            seed, family, "A" if family == "classes" and criterion in "cK" else criterion
        )
        space, X, t, matrix = case
        found = sls.solve(space, t, case.sls_criterion)
        again, reduced = sls.certify(space, found, t, case.sls_criterion), sls.reduce_support(found)
        assert found.converged
        assert seeded_problems.faults(X, found.design, t, matrix, found, 1e-10) == []
        assert seeded_problems.faults(X, found.design, t, matrix, again) == []
        assert again.value == pytest.approx(found.value, rel=1e-13)
        assert again.efficiency_bound > 1 - 1e-10
        truth = high_precision.evaluate(X, reduced.points, reduced.weights, t, matrix)
        assert abs(float(truth.value) - found.value) < 1e-11 * float(truth.bound)


def test_the_oracle_sees_each_false_claim():
    found = sls.solve(sls.candidates(YEARS), 0.5, method="multiplicative", tol=1e-3)
    for change, fault in (
        ({"value": found.value + 1e-9}, "value"),
        ({"gap": found.gap / 100}, "gap"),
        ({"efficiency_bound": 1.0}, "efficiency"),
    ):
        assert fault in seeded_problems.faults(
            YEARS, found.design, 0.5, "D", replace(found, **change)
        )
    assert seeded_problems.faults(YEARS, found.design, 0.5, "D", found, tol=1e-16) == ["converged"]


@pytest.mark.parametrize("method", ["newton", "multiplicative"])
@pytest.mark.parametrize(
    ("X", "criterion"), [(YEARS, "D"), (SURFACE, "A")], ids=["years", "surface"]
)
def test_real_units(X, criterion, method):
    space = sls.candidates(X)
    found = sls.solve(space, 0.5, criterion, method=method)
    again = sls.certify(space, found, 0.5, criterion)
    assert found.converged
    assert seeded_problems.faults(X, found.design, 0.5, criterion, found, 1e-10) == []
    assert (again.value, again.gap) == (found.value, found.gap)


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_the_figures_hold_for_the_design_that_is_loaded(suffix, tmp_path):
    nearly_even = 1 + 1e-10 * equations.masses(8191) * 8191
    for space, X, options in (
        (sls.candidates(YEARS), YEARS, {}),
        (sls.binary(13), None, {"method": "multiplicative", "start": nearly_even}),
    ):
        sls.save(tmp_path / f"d.{suffix}", sls.solve(space, 0.5, **options))
        (loaded,) = sls.load(tmp_path / f"d.{suffix}")
        assert abs(sls.certify(space, loaded, 0.5).gap - loaded.gap) < 1e-11
        assert X is None or seeded_problems.faults(X, loaded.design, 0.5, "D", loaded, 1e-10) == []


def test_plans_and_efficiencies_are_exact():
    space, even = sls.candidates(YEARS), sls.Design(YEARS, np.ones(61))
    plan, best = sls.plan(space, 7, 0.5, "A"), sls.solve(space, 0.5, "A")
    truth = high_precision.evaluate(YEARS, plan.points, np.ones(7), 0.5, "A")
    assert_allclose(plan.value, float(truth.value), rtol=1e-13)
    ratio = best.value / float(high_precision.evaluate(YEARS, YEARS, np.ones(61), 0.5, "A").value)
    assert_allclose([sls.efficiency(even, x, 0.5, "A") for x in (space, best)], ratio, rtol=1e-12)


@pytest.mark.parametrize("degree", [3, 4])
def test_a_reduction_keeps_the_information(degree):
    X = YEARS[::2, : degree + 1]
    reduced = sls.reduce_support(sls.Design(X, np.ones(31)))
    assert len(reduced.weights) <= (degree + 1) * (degree + 4) // 2 + 1
    for t in (0, 0.999):
        ours, theirs = (
            high_precision.evaluate(X, *x, t, "D")
            for x in ((reduced.points, reduced.weights), (X, np.ones(31)))
        )
        assert abs(ours.value - theirs.value) < 1e-11


def test_a_reduction_gives_no_mass_to_a_speck():
    X, c = equations.cube(3), np.array([[-1.0], [0.9], [-0.6]])
    weights = np.array([0.1, 0.4, 3e-38, 2e-38, 0.4, 0.1, 8e-38])
    reduced = sls.reduce_support(sls.Design(X, weights))
    ours, theirs = (
        high_precision.evaluate(X, *x, 0.9, c)
        for x in ((reduced.points, reduced.weights), (X, weights))
    )
    assert abs(ours.value - theirs.value) < 1e-12


def test_a_reduction_that_fails_is_refused(monkeypatch):
    from sls_jax.designs import reduction

    monkeypatch.setattr(reduction, "_recombine", lambda _, used, p: (used[1:], p[1:]))
    with pytest.raises(ValueError, match="without changing its information"):
        sls.reduce_support(sls.Design(YEARS, np.ones(61)))


@pytest.mark.parametrize("method", ["newton", "multiplicative"])
def test_a_singular_design_is_returned_only_if_it_estimates_exactly(method):
    X, c = np.linspace(-1, 1, 21)[:, None] ** np.arange(3), np.array([[1], [0.3], [0.09]])
    assert c[:, 0].tolist() not in X.tolist()
    found = sls.solve(sls.candidates(X), 0, sls.linear(c), method=method, tol=1e-8)
    assert seeded_problems.faults(X, found.design, 0, c, found, 1e-8) == []
    # A user's own design gets the benefit of the rounding.
    assert sls.certify(sls.candidates(X), sls.Design(X[13:14], [1]), 0, sls.linear(c)).gap < 1e-10


def test_a_tolerance_that_rounding_hides_is_not_met():
    with pytest.warns(sls.ConvergenceWarning, match="rounding errors"):
        found = sls.solve(sls.candidates(YEARS[::30, :3]), 0, tol=2e-15)
    assert found.status == "rounding"
    assert seeded_problems.faults(YEARS[::30, :3], found.design, 0, "D", found) == []


@pytest.mark.parametrize("t", [0.5, 0.99, 1 - 1e-6, 1 - 1e-12])
def test_t_near_one(t):
    three = sls.binary(5, ([[1] * 5, [-1] * 5], [3, -3]))  # Its points lie in a plane.
    for space in (sls.candidates(YEARS[::6, :4]), three, sls.binary(5)):
        for criterion in "DA":
            with warnings.catch_warnings(action="ignore", category=sls.ConvergenceWarning):
                found = sls.solve(space, t, criterion)
            assert found.converged or t > 0.99
            assert (
                seeded_problems.faults(space.points, found.design, t, criterion, found, 1e-10) == []
            )


def test_a_point_between_close_candidates_is_not_taken_for_one():
    space = sls.candidates(np.column_stack([np.ones(3), 1e9 + np.arange(3)]))
    with pytest.raises(ValueError, match="not among"):
        sls.certify(space, sls.Design([[1, 1e9], [1, 1e9 + 1.6]], [1, 1]), 0)
    rounded = sls.Design([[float(f"{x:.10g}") for x in row] for row in YEARS[::15]], np.ones(5))
    same = (
        sls.certify(sls.candidates(YEARS), x, 0)
        for x in (rounded, sls.Design(YEARS[::15], np.ones(5)))
    )
    assert len({each.value for each in same}) == 1
