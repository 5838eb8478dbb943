"""Constrained cubes that are too large to scan, and the same method on some that are not."""

import json
from pathlib import Path

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations
from sls_jax.solvers.newton import local_search

Q = 50
LOADS = np.random.default_rng(0).uniform(1, 9, Q).round(3)
LIMIT = round(0.35 * LOADS.sum())
PAN = sls.binary(Q, (LOADS, LIMIT))
# A load between two limits, two objects that are never together, and one that needs another.
ODD = (
    np.array([LOADS, -LOADS, np.eye(Q)[0] + np.eye(Q)[1], np.eye(Q)[2] - np.eye(Q)[3]]),
    np.array([LIMIT, -0.9 * LIMIT, 1, 0]),
)


def value_of(design, t, criterion="D"):
    return equations.parts(design.points, design.weights, t, criterion)[0]


@pytest.fixture(scope="module")
def best():
    return sls.solve(PAN, 0.7)


@pytest.mark.parametrize("name", ["D", "A", np.tri(Q)], ids=["D", "A", "K"])
def test_odd_limits_are_met_by_every_point(name):
    criterion = name if isinstance(name, str) else sls.linear(name)
    found = sls.solve(sls.binary(Q, ODD), 0.5, criterion, tol=0.03)
    assert (found.method, found.certificate, found.converged) == ("search", "relaxation", True)
    assert (found.design.points @ ODD[0].T <= ODD[1] + 1e-9).all()
    assert found.value == pytest.approx(value_of(found.design, 0.5, name), rel=1e-10)
    assert found.efficiency_bound >= 0.97


@pytest.mark.parametrize("name", ["D", "A"])
def test_the_gap_covers_the_optimum_that_a_scan_finds(name):
    space = sls.binary(14, (LOADS[:14], 26))
    exact, found = (
        sls.solve(space, 0.7, name, **x) for x in ({}, {"method": "search", "tol": 0.03})
    )
    assert (exact.certificate, found.certificate) == ("scan", "relaxation")
    assert found.value <= exact.value <= found.value + found.gap
    assert found.efficiency_bound <= sls.efficiency(found, exact, 0.7, name)


def test_the_default_tolerance_and_certify(best):
    assert best.converged
    assert 1 - 5e-3 <= best.efficiency_bound < 1
    again = sls.certify(sls.binary(Q, (LOADS, LIMIT)), best, 0.7)
    assert (again.value, again.gap) == pytest.approx((best.value, best.gap), abs=1e-9)
    assert again.certificate == "relaxation"
    assert again.worst_point @ LOADS <= LIMIT


def test_a_solve_cut_short_still_has_a_true_upper_bound(best):
    with pytest.warns(sls.ConvergenceWarning, match="time ran out"):
        cut = sls.sweep(sls.binary(Q, (LOADS, LIMIT)), [0.2, 0.7], time_limit=1e-6)[1]
    assert cut.status == "time_limit"
    assert cut.value == pytest.approx(value_of(cut.design, 0.7))
    assert cut.value < best.value < cut.value + cut.gap


def test_a_tolerance_below_the_upper_bounds_own_gap_stalls():
    with pytest.warns(sls.ConvergenceWarning):
        found = sls.solve(sls.binary(8, (LOADS[:8], 12)), 0.5, method="search", tol=1e-9)
    assert found.status == "stalled"


def test_resuming_gives_the_same_design(tmp_path, with_every_save):
    whole, saves = with_every_save(lambda: sls.sweep(PAN, [0.7, 0.2], checkpoint=tmp_path / "all"))
    assert len(saves) > 4
    for content in (saves[1], saves[-3], saves[-1]):
        (tmp_path / "cut").write_bytes(content)
        resumed = sls.sweep(PAN, [0.7, 0.2], checkpoint=tmp_path / "cut")
        for ours, theirs in zip(resumed, whole, strict=True):
            assert np.array_equal(ours.design.points, theirs.design.points)
            assert (ours.gap, ours.certificate) == (theirs.gap, "relaxation")


def test_ctrl_c_keeps_the_finished_values_of_t():
    def interrupt(done, total, detail):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(sls.Interrupted) as caught:
        sls.sweep(PAN, [0.2, 0.7], progress=interrupt)
    assert [(x.t, x.converged) for x in caught.value.solutions] == [(0.2, True)]


@pytest.mark.parametrize("name", ["found.json", "found.csv"])
def test_a_file_keeps_the_type_of_certificate(best, name, command):
    sls.save(name, best)
    assert sls.load(name)[0].certificate == "relaxation"
    status, out, _ = command(f"certify {name} --json --plot psi.png")
    assert status == 0
    assert json.loads(out)["certificates"][0]["gap"] == pytest.approx(best.gap, abs=1e-9)


@pytest.mark.parametrize("replicates", [True, False])
def test_a_plan_says_that_its_efficiency_is_a_lower_bound(best, replicates, monkeypatch):
    monkeypatch.setattr("sls_jax.plans.large_cubes._MOVES", 4e6)
    found = sls.plan(PAN, 150, 0.7, replicates=replicates)
    assert found.is_lower_bound
    assert "at least" in repr(found)
    assert (found.points @ LOADS <= LIMIT).all()
    assert replicates or len(np.unique(found.points, axis=0)) == 150
    upper_bound = best.value + best.gap
    assert found.efficiency == pytest.approx(
        np.exp((value_of(found.design, 0.7) - upper_bound) / Q)
    )
    assert found.efficiency > 0.96


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (([np.ones(200), -np.ones(200)], [10, -20]), "no point"),
        ((np.arange(1, 201), 198), 'none includes "x199", "x200"'),
        (
            ([np.eye(200)[0] - np.eye(200)[1], np.eye(200)[1] - np.eye(200)[0]], [0, 0]),
            "199 of 200",
        ),
    ],
)
def test_limits_that_leave_too_little_are_refused(constraints, message):
    with pytest.raises(ValueError, match=message):
        sls.binary(200, constraints)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "newton"}, "too many points"), ({"criterion": "I"}, "cannot be counted")],
)
def test_what_needs_every_point_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sls.solve(PAN, 0.5, **options)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("tube,volume\n01,1\nNA,2.5\nÆ,3\nd,4\n", "01 NA Æ d"),
        ("Sample ID;volume\r\n101;1\r\n007;2,5\r\n103;3\r\n1E5;4\r\n", "101 007 103 1E5"),
        ("a\t1\nb\t2.5\nc\t3\nd\t4\n", "a b c d"),
        ("volume,donor,remarks\n1,a,\n2.5,b,cloudy\n3,c,\n4,d,\n", "a b c d"),
        ("a,b,Æ,d\n1,2.5,3,4\n", "a b Æ d"),
    ],
)
def test_loads_come_from_a_file_with_their_names(text, names, command):
    Path("loads.csv").write_text(text, encoding="utf-8")
    assert command("solve --loads loads.csv --limit 6 --t 0.5 --out d.json")[0] == 0
    (found,) = sls.load("d.json")
    assert found.design.names == tuple(names.split())
    assert found.value == sls.solve(sls.binary(4, ([1, 2.5, 3, 4], 6)), 0.5).value


@pytest.mark.parametrize(
    ("text", "message"),
    [("cost,volume\n1,1\n2,2\n3,1\n", "2 columns of loads"), ("a,b\n1,1\nNA,2\n3,1\n", "row 3")],
)
def test_a_column_of_loads_is_never_taken_for_names(text, message, command):
    Path("loads.csv").write_text(text)
    status, _, err = command("solve --loads loads.csv --limit 6 --t 0.5")
    assert (status, message in err) == (2, True)


def test_one_load_stands_for_every_object(command):
    assert command("solve --q 100 --loads 1 --limit 10 --t 0.7 --out k.json")[0] == 0
    assert command("solve --loads 1 --limit 2 --loads 1:5 --limit 7 --t 0 --out two.json")[0] == 0
    both = sls.binary(5, ([np.ones(5), np.arange(1, 6)], [2, 7]))
    assert sls.load("k.json")[0].value == pytest.approx(-238.59560, abs=1e-5)
    assert sls.load("two.json")[0].value == sls.solve(both, 0).value


def test_local_search_leads_newtons_method_to_the_same_optimum(monkeypatch):
    for name in ("MIN_EXTENT", "MIN_CLIMBED_EXTENT", "MIN_EXTENT_TO_SAVE_SCANS"):
        monkeypatch.setattr(local_search, name, 1)
    X, climbs, peaks = equations.cube(16), [], local_search.EnteringPointSearch.peaks
    monkeypatch.setattr(
        local_search.EnteringPointSearch, "peaks", lambda *x: (climbs.append(1), peaks(*x))[1]
    )
    found = sls.solve(sls.binary(16, (LOADS[:16], 30)), 0.7)
    assert climbs
    assert found.certificate == "scan"
    equations.assert_certified(X[X @ LOADS[:16] <= 30], found, "D")


@pytest.mark.parametrize("solve", [sls.bayesian, sls.maximin])
def test_scenarios_that_conflict_get_a_joint_bound(solve):
    space = sls.binary(9, (LOADS[:9], 20))
    exact = solve(space, [0, 0.5, 0.9], criterion=sls.subset([0, 1]))
    found = solve(space, [0, 0.5, 0.9], criterion=sls.subset([0, 1]), method="search", tol=0.01)
    assert exact.efficiencies.min() < 0.97
    assert (found.converged, found.certificate) == (True, "relaxation")
    assert found.value <= exact.value <= found.value + found.gap
