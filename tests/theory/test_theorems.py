"""The paper's theorems, its closed form and its tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax import theory
from sls_jax.theory import paper_tables

CLAIMS = [
    *((q, "p_ev1", "D", theory.t1) for q in (4, 6, 10)),
    *((q, "p_ev2", "A", theory.t2) for q in (4, 6, 10)),
    *((q, "p_odd", criterion, theory.t0) for q in (3, 5, 9) for criterion in "DA"),
]


@pytest.mark.parametrize(("q", "measure", "criterion", "threshold"), CLAIMS)
def test_theorems_2_and_3_on_both_sides(q, measure, criterion, threshold):
    symmetric, edge = getattr(theory, measure)(q), threshold(q)
    listed = sls.Design(symmetric.points, symmetric.weights)
    for t in (0, edge - 1e-6, edge, edge + 1e-6, 0.99):
        _, expected, bound = equations.certificate(equations.cube(q), listed, t, criterion)
        for design in (listed, symmetric):
            gap = sls.certify(sls.binary(q), design, t, criterion).gap
            assert_allclose(gap, expected, atol=1e-11 * bound)
            assert gap < 1e-12 * bound if t <= edge else gap > 1e-8 * bound


@pytest.mark.parametrize(("q", "measure"), [(4, "p_ev1"), (8, "p_ev1"), (6, "p_ev2"), (7, "p_odd")])
def test_lemma_a1(q, measure):
    design = getattr(theory, measure)(q)
    H = equations.information(design.points, design.weights, 0.6)
    assert np.ptp(design.weights) < 1e-16
    assert_allclose(theory.inverse_information(measure, q, 0.6) @ H, np.eye(q), atol=1e-12)


@pytest.mark.parametrize("t", [0, 0.3, 0.9, 0.9999])
def test_lemma_5_and_theorem_1(t):
    roots = np.roots([-2 * t * t, 4 * t, 2 * t - 3, -2 * t, 1])
    assert np.abs(roots - theory.xi(t)).min() < 1e-12
    assert 0.5 < theory.xi(t) < 2**-0.5
    for criterion in "DA":
        design = theory.theorem_1(t, criterion)
        assert equations.certificate(equations.cube(2), design, t, criterion)[1] < 1e-12


@pytest.mark.parametrize("q", [1, 3, 6, 10])
def test_example_1(q):
    design = theory.example_1(q)
    assert len(design.weights) == {1: 2, 3: 4, 6: 8, 10: 12}[q]
    for criterion in "DA":
        assert sls.certify(sls.ternary(q), design, 0.8, criterion).gap < 1e-12


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("q", range(1, 11))
def test_the_closed_form_over_all_points(q, criterion):
    for found in sls.sweep(sls.binary(q), [*np.arange(0, 1, 0.04), q / (q + 1), 0.999], criterion):
        assert found.method == "closed-form"
        equations.assert_certified(equations.cube(q), found, criterion, tol=1e-12)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("q", [60, 1001, 100_000])
def test_the_closed_form_for_large_q(q, criterion):
    ts = 1 - np.geomspace(1e-12, 1, 400)
    found = sls.sweep(sls.binary(q), ts, criterion)
    assert all(each.converged for each in found)
    assert_allclose(found[0].value, -q * np.log(4 * ts[0]) if criterion == "D" else -4 * q * ts[0])
    for each in found[::40]:
        assert_allclose(each.design.class_totals.sum(), 1)
        assert np.isfinite(each.design.class_masses).all()
        assert sls.certify(sls.binary(q), each, each.t, criterion).efficiency_bound > 1 - 1e-10


def test_the_closed_forms_certificate_can_fail(monkeypatch):
    from sls_jax.solvers import closed_form

    law = closed_form.optimal_law
    monkeypatch.setattr(closed_form, "optimal_law", lambda q, ts, name: law(q, 0 * ts + 0.95, name))
    with pytest.warns(sls.ConvergenceWarning):
        found = sls.sweep(sls.binary(7), [0.2, 0.99])
    for each in found:
        assert_allclose(
            each.gap, equations.certificate(equations.cube(7), each.design, each.t, "D")[1]
        )


def test_a_huge_design_lists_its_points_only_on_request():
    found = sls.solve(sls.binary(100_000), 0.5)
    assert "j=50000" in repr(found)
    with pytest.raises(ValueError, match="reduce_support"):
        _ = found.design.points


def test_efficiency_over_a_grid():
    X, p, ts = equations.cube(4), equations.masses(15), np.array([0, 0.4, 0.9])
    best = theory.p_ev2(4)
    expected = [
        equations.parts(best.points, best.weights, t, "A")[0] / equations.parts(X, p, t, "A")[0]
        for t in ts
    ]
    assert_allclose(sls.efficiency(sls.Design(X, p), best, ts, "A"), expected)
    assert sls.efficiency(sls.Design(X[:3], p[:3]), best, 0.5) == 0


def test_tables_match_the_paper_and_the_check_can_fail(command, monkeypatch):
    status, out, _ = command("tables --check")
    assert status == 0
    assert "All 200 cells match" in out
    monkeypatch.setitem(
        paper_tables.PRINTED, 3, paper_tables.PRINTED[3].replace("0.1644", "0.1645")
    )
    status, out, _ = command("tables --check")
    assert status == 1
    assert "Table 3, row 1, pi_2" in out
