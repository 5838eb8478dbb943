"""Solutions, designs and plans load back as they were saved."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations

STORED = Path(__file__).parent.parent / "stored"
NAMES = ["=SUM(A1)", "größe, net", "t", "'+x"]
FIELDS = ("t", "criterion", "method", "value", "gap", "efficiency_bound", "status", "iterations")


def model(factors):
    grid = np.linspace(0, 1, 9)
    grid = grid if factors == 1 else np.column_stack([grid, grid[::-1] ** 2])
    return sls.regression(lambda x, b: b[0] * (x**2).sum() + b[1] * x.sum(), [1, 2], grid)


RESULTS = {
    "classes": lambda: sls.sweep(sls.binary(4, names=NAMES), [0.1, 0.95], "A"),
    "huge": lambda: sls.sweep(sls.binary(5000), [0.5, 0.9999]),
    "several q": lambda: [sls.solve(sls.binary(q), 0.5) for q in (3, 5)],
    "limited": lambda: sls.sweep(sls.binary(4, ([1, 2, 3, 4], 6), names=NAMES), [0.3]),
    "masses": lambda: sls.sweep(
        sls.binary(5), [0.9], method="multiplicative", start=equations.masses(31)
    ),
    "one factor": lambda: sls.sweep(model(1), [0.2, 0.8], sls.linear([1, 1])),
    "two factors": lambda: sls.sweep(model(2), [0.5]),
}


@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize("case", RESULTS)
def test_solutions_load_back_whole(case, suffix, tmp_path):
    saved = RESULTS[case]()
    sls.save(tmp_path / f"d.{suffix}", saved)
    for ours, theirs in zip(sls.load(tmp_path / f"d.{suffix}"), saved, strict=True):
        assert [getattr(ours, f) for f in FIELDS] == [getattr(theirs, f) for f in FIELDS]
        assert ours.design.names == theirs.design.names
        for part in ("class_totals",) if case == "huge" else ("points", "weights", "settings"):
            assert np.array_equal(getattr(ours.design, part), getattr(theirs.design, part))


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_designs_and_plans_load_back(suffix, tmp_path):
    path, design = tmp_path / f"d.{suffix}", sls.Design([[0.1, 1e-300], [-3, 0]], [1, 2])
    sls.save(path, design)
    assert np.array_equal(sls.load(path).points, design.points)
    assert np.array_equal(sls.load(path).weights, design.weights)
    for plan in (sls.plan(sls.binary(4, names=NAMES), 10, 0.5), sls.plan(model(2), 4, 0.5)):
        sls.save(path, plan)
        assert np.array_equal(sls.load(path).points, plan.points)
        assert np.array_equal(sls.load(path).settings, plan.settings)
        assert sls.load(path).names == plan.names


def test_a_name_is_never_a_formula(tmp_path):
    sls.save(tmp_path / "s.csv", sls.plan(sls.binary(4, names=NAMES), 10, 0.5))
    with open(tmp_path / "s.csv", encoding="utf-8-sig") as stream:
        assert next(csv.reader(stream))[1:5] == ["'=SUM(A1)", "größe, net", "t", "''+x"]


@pytest.mark.parametrize("name", ["results-1.json", "results-1.csv"])
def test_version_1_results_still_load(name):
    first, second = sls.load(STORED / name)
    assert (first.t, second.t, second.design.names) == (0.2, 0.9, ("a", "b", "c"))
    assert_allclose(second.information, np.eye(3) / 3.6, atol=1e-14)


@pytest.mark.parametrize("name", ["plan-1.json", "sheet-1.csv"])
def test_version_1_plans_still_load(name):
    design = sls.load(STORED / name)
    assert design.points.sum(1).tolist() == [2] * 6
    assert design.names == ("a", "b", "c")


@pytest.mark.parametrize("name", ["results-1.json", "results-1.csv", "sheet-1.csv"])
def test_a_newer_version_is_refused(name, tmp_path):
    newer = (STORED / name).read_text().replace('version": 1', 'version": 3').replace("/1", "/3")
    (tmp_path / name).write_text(newer)
    with pytest.raises(ValueError, match=r"(?i)upgrade"):
        sls.load(tmp_path / name)


def test_damaged_json_gets_a_message(tmp_path):
    good = (STORED / "results-1.json").read_text()
    content = json.loads(good)
    content["results"][0]["design"]["totals"] = [-1]
    for broken in (
        good[:50],
        '{"format_version": 1}',
        '{"format_version": 1, "results": 3}',
        json.dumps(content),
    ):
        (tmp_path / "d.json").write_text(broken)
        with pytest.raises(ValueError, match=r"d\.json"):
            sls.load(tmp_path / "d.json")
