"""The tables of routes that docs/methods.md prints. bench/routes.py runs every cell in full."""

import json

import numpy as np
import pytest

import sls_jax as sls
from oracles.cube_problems import cells, check_whole
from sls_jax.problems.problem import Aggregate, checked_problem
from sls_jax.solvers.certifiers import route_certificate
from sls_jax.solvers.options import Options
from sls_jax.solvers.route import route

CELLS = cells()
# The certifier of a design that has no symmetry, on a cube too large to scan.
CERTIFIERS = {"relaxation": "RelaxationCertifier"}
WHOLE = (
    "D; Binary; q = 44",
    "Contrasts; Binary; q = 44",
    "Weighted A; Binary; q = 44",
    "D, for several t at once; Binary; q = 44",
    "D, for several t at once; Ternary; q = 27",
    "D, after other runs; Ternary; q = 27",
)


def test_the_tables_are_whole():
    assert len(CELLS) == 2 * 11 * 4
    assert set(WHOLE) <= set(map(str, CELLS))


@pytest.mark.parametrize("cell", [cell for cell in CELLS if cell.reason is None], ids=str)
def test_the_route_is_the_printed_one(cell):
    space = cell.space()
    # A maximin problem has the same route, but solves its scenarios as it is chosen.
    aggregate = Aggregate("bayesian") if cell.is_robust else None
    problem = checked_problem(space, cell.ts, cell.criterion(), aggregate, **cell.prior_options())
    working = route(problem, Options()).working
    on_points = {"closed-form": "formula", "newton": "scan", "search": "relaxation"}
    assert cell.text == ("orbits" if working.space.as_orbits else on_points[working.method.name])
    if not (space.is_scannable or cell.is_robust):
        design = sls.Design(np.eye(cell.q), np.arange(1, cell.q + 1))
        certifier = route_certificate(problem, design, None).certifier
        assert type(certifier).__name__ == CERTIFIERS.get(cell.text, "KnownOptimumCertifier")


@pytest.mark.parametrize("cell", [cell for cell in CELLS if cell.reason], ids=str)
def test_a_refusal_gives_the_printed_reason(cell):
    space = cell.space()
    criterion = cell.criterion()
    with pytest.raises(ValueError, match=cell.reason):
        sls.solve(space, 0.5, criterion, **cell.prior_options())
    if cell.text.startswith("no"):
        with pytest.raises(ValueError, match=cell.reason):
            sls.certify(space, sls.Design(np.eye(cell.q), np.ones(cell.q)), 0.5, criterion)
        with pytest.raises(ValueError, match=cell.reason):
            sls.plan(space, 2 * cell.q, 0.5, criterion)


@pytest.mark.filterwarnings("ignore::sls_jax.ConvergenceWarning")
@pytest.mark.parametrize("cell", [cell for cell in CELLS if str(cell) in WHOLE], ids=str)
def test_solve_plan_and_certify_agree(cell):
    check_whole(cell, 0.05)


@pytest.mark.parametrize(
    "options",
    ["--q 47 --t 0.5", "--q 44 --t 0.2,0.8 --criterion A", "--q 30 --space ternary --t 0.2,0.8"],
)
def test_the_command_certifies_the_sheets_of_two_stages(options, command):
    assert command(f"plan {options} --runs 47 --time-limit 0.05 --out first.csv")[0] == 0
    assert command("plan --done first.csv --runs 5 --time-limit 0.05 --out both.csv")[0] == 0
    for name in ("first.csv", "both.csv"):
        status, out, errors = command(f"certify {name} --json")
        assert status in (0, 1), errors
        (found,) = json.loads(out)["certificates"]
        assert found["efficiency_bound"] <= found["efficiency"] + 1e-9 <= 1 + 1e-9


def test_a_plan_for_a_subset_leaves_the_other_objects_out():
    space = sls.binary(44, (np.arange(1, 45), 400))
    found = sls.plan(space, 88, 0.2, sls.subset([0, 2, 5]))
    assert np.flatnonzero(found.points.any(0)).tolist() == [0, 2, 5]
