"""maximin and bayesian, prior runs, and subsets: alone and in combination."""

import itertools
import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import scenario_problems, seeded_problems

TS = [0.1, 0.6, 0.95]
LOADS = [1, 2, 3, 4]
LISTED = np.random.default_rng(0).normal(1, 1, (12, 4))
DOSES = np.linspace(0, 2000, 101)
PILOT = np.array([[1, 0, 0, 0], [0, 2, 0, 0.5], [1, 1, 0, 0]])
K = np.array([[1, 0], [-1, 1], [0, 0], [0, 2.0]])
CRITERIA = {"D": "D", "A": "A", "I": "I", "K": sls.linear(K), "Ds": sls.subset([1, 3])}


def rate(dose, theta):
    return theta[0] * dose / (theta[1] + dose)


@pytest.fixture(scope="module")
def guesses():
    return [sls.regression(rate, [1, half], DOSES) for half in (100, 200, 500, 1000, 2000)]


SPACES = {
    "cube": sls.binary(4),
    "limited": sls.binary(4, (LOADS, 6)),
    "ternary": sls.ternary(4),
    "listed": sls.candidates(LISTED),
}


def conic_values(X, p, ts, name, share):
    """phi at each t as an expression in the masses, and the constraints that it needs."""
    Z, pilot = (np.column_stack([np.ones(len(x)), x]) for x in (X, PILOT))
    sums = (1 - share) * Z.T @ cp.diag(p) @ Z + share * pilot.T @ pilot / len(pilot)
    targets = {"A": np.eye(4), "I": np.linalg.cholesky(X.T @ X / len(X)), "K": K}
    values, limits = [], [cp.sum(p) == 1]
    for t in ts:  # H is the Schur complement of the corner of B.
        edges = np.logical_xor.outer(*[np.arange(5) == 0] * 2)
        B = cp.multiply(np.where(edges, t**0.5, 1), (sums + sums.T) / 2)
        if name in targets:
            values.append(-cp.matrix_frac(np.pad(targets[name], ((1, 0), (0, 0))), B))
        else:
            columns = np.eye(5)[:, [2, 4] if name == "Ds" else slice(1, 5)]
            block = cp.Variable((columns.shape[1],) * 2, symmetric=True)
            limits.append(B >> columns @ block @ columns.T)
            values.append(cp.log_det(block))
    return values, limits


def conic_optimum(X, ts, name, share, goal):
    p = cp.Variable(len(X), nonneg=True)
    values, limits = conic_values(X, p, ts, name, share)
    if goal == "maximin":
        best = [conic_optimum(X, [t], name, share, "bayesian") for t in ts]
        rank = {"D": 4, "Ds": 2}.get(name)
        levels = [(x - y) / rank if rank else x / -y for x, y in zip(values, best, strict=True)]
        level = cp.Problem(cp.Maximize(cp.min(cp.hstack(levels))), limits).solve("CLARABEL")
        return np.exp(level) if rank else -1 / level
    return cp.Problem(cp.Maximize(sum(values) / len(ts)), limits).solve("CLARABEL")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("goal", ["one t", "maximin", "bayesian"])
@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize(
    ("space_name", "share"), list(zip(SPACES, [0, 0.3, 0.5, 0.2], strict=True))
)
def test_against_a_conic_solver(space_name, share, name, goal):
    space, ts, options = SPACES[space_name], TS[1:], {"done": PILOT, "share": share}
    if goal == "one t":
        found, ts = sls.solve(space, ts[0], CRITERIA[name], **options), ts[:1]
    else:
        found = getattr(sls, goal)(space, ts, CRITERIA[name], **options)
    assert found.converged
    assert found.value == pytest.approx(conic_optimum(space.points, ts, name, share, goal), 2e-5)


@pytest.mark.parametrize("seed", range(42))
def test_in_exact_arithmetic(seed):
    choices = seeded_problems.FAMILIES, scenario_problems.GOALS, scenario_problems.CRITERIA
    case = scenario_problems.problem(seed, *(options[seed % len(options)] for options in choices))
    if case.criterion in scenario_problems.CUSTOM.values() and case.condition > 1e5:
        case = case._replace(criterion=case.rule)
    tol = 1e-3 if seed % 4 == 0 else 1e-9 if case.condition < 1e3 else 1e-5
    found = case.solve(tol=tol)
    assert found.converged
    assert scenario_problems.faults(case, found, tol) == []


def test_known_answers(guesses):
    """The figures are from CVXPY and Clarabel."""
    ts = np.linspace(0, 0.99, 10)
    found = sls.maximin(sls.binary(4), ts)
    assert found.value == pytest.approx(0.94654, abs=1e-5)
    assert_allclose(found.efficiencies, [sls.efficiency(found, sls.binary(4), ts)], rtol=1e-10)
    assert found.design.class_masses is not None
    assert sls.maximin(guesses, 0).value == pytest.approx(0.79326, abs=1e-5)
    assert sls.maximin(guesses, [0, 0.5, 0.9]).value == pytest.approx(0.72089, abs=1e-5)
    assert sls.bayesian(guesses, 0.7).value == pytest.approx(-19.68465, abs=2e-5)
    after = sls.solve(sls.binary(4), 0.5, done=np.eye(4), share=0.5)
    assert after.value == pytest.approx(-4.44657, abs=1e-5)
    assert np.linalg.slogdet(after.information)[1] == pytest.approx(after.value)


def test_efficiencies_are_each_models_own(guesses):
    found = sls.bayesian(guesses, TS, "A", prior=np.arange(15).reshape(5, 3))
    expected = [sls.efficiency(found, model, TS, "A") for model in guesses]
    assert_allclose(found.efficiencies, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="several models"):
        sls.reduce_support(found)


@pytest.mark.parametrize("name", "DAI")
def test_symmetry_serves_a_thousand_objects(name):
    ts, space = [0, 0.999, 0.9999], sls.binary(1000)
    found = sls.maximin(space, ts, name)
    assert found.converged
    assert_allclose(found.efficiencies[0], sls.efficiency(found, space, ts, name), rtol=1e-9)
    rivals = (sls.efficiency(x, space, ts, name).min() for x in sls.sweep(space, ts, name))
    assert found.value > max(rivals)


def test_a_singular_optimum_of_a_subset():
    """The slope of a parabola is best estimated at the two ends, which show no curvature."""
    space = sls.candidates(np.linspace(-1, 1, 21)[:, None] ** [0, 1, 2], names=["a", "b", "c"])
    found, across = sls.solve(space, 0.5, sls.subset("b")), sls.maximin(space, TS, sls.subset(1))
    assert (found.converged, across.converged) == (True, True)
    assert found.design.points[:, 1].tolist() == across.design.points[:, 1].tolist() == [-1, 1]
    assert sls.certify(space, found, 0.5, sls.subset("b")).gap < 1e-10
    assert sls.plan(space, 6, 0.5, sls.subset(["b", "c"])).efficiency == pytest.approx(1)
    assert sls.check_gradients(space, TS, sls.subset(["b", "c"])).passed


@pytest.mark.parametrize("options", [{"accelerate": True}, {"method": "optax"}], ids=str)
def test_the_other_methods_reach_the_same_optimum(options, guesses):
    augmenting = {"done": PILOT, "share": 0.3, "criterion": CRITERIA["Ds"], "tol": 1e-7}
    for call in (
        lambda **more: sls.bayesian(guesses[::2], TS[:2], tol=1e-7, **more),
        lambda **more: sls.bayesian(SPACES["limited"], TS, **augmenting, **more),
    ):
        found, best = call(**options), call()
        assert found.converged
        assert found.value <= best.value + best.gap
        assert best.value <= found.value + found.gap


@pytest.mark.parametrize("goal", [sls.maximin, sls.bayesian])
def test_a_relaxation_bounds_what_a_scan_finds(goal):
    space = sls.binary(14, (np.linspace(1, 9, 14), 26))
    options = {"done": 2 * np.eye(14)[:5], "share": 0.2}
    best, found = (goal(space, TS, **options | x) for x in ({}, {"method": "search", "tol": 0.05}))
    assert (found.certificate, found.converged) == ("relaxation", True)
    assert found.value <= best.value <= found.value + found.gap


@pytest.mark.parametrize("goal", [sls.maximin, sls.bayesian])
def test_a_solve_cut_short_has_a_true_gap(goal):
    space = sls.binary(8, (np.arange(1, 9), 15))
    best = goal(space, TS, "A")
    for options in ({"time_limit": 1e-6}, {"max_iter": 1}):
        with pytest.warns(sls.ConvergenceWarning, match=goal.__name__):
            found = goal(space, TS, "A", **options)
        assert found.status in options
        assert found.value < best.value < found.value + found.gap
        assert (found.efficiencies <= sls.efficiency(found, space, TS, "A") + 1e-12).all()


def test_resuming_keeps_the_weights_of_the_scenarios(guesses, tmp_path, with_every_save):
    whole, saves = with_every_save(lambda: sls.maximin(guesses, TS, checkpoint=tmp_path / "all"))
    assert len(saves) > 3
    for content in saves[1:]:
        (tmp_path / "cut").write_bytes(content)
        resumed = sls.maximin(guesses, TS, checkpoint=tmp_path / "cut")
        assert (resumed.value, resumed.gap) == (whole.value, whole.gap)
    with pytest.raises(ValueError, match="another problem"):
        sls.maximin(guesses, TS[:2], checkpoint=tmp_path / "cut")


@pytest.mark.parametrize("name", ["found.json", "found.csv"])
def test_a_file_holds_it_whole(guesses, name, command):
    options = {"prior": [[1, 0], [2, 3]], "done": [7, 3000], "share": 0.2}
    found = sls.bayesian(guesses[:2], TS[:2], sls.subset(1), **options)
    sls.save(name, found)
    again = sls.load(name)
    for copy in (again, pickle.loads(pickle.dumps(found))):
        assert (repr(copy), copy.value, copy.gap) == (repr(found), found.value, found.gap)
        assert np.array_equal(copy.efficiencies, found.efficiencies)
        assert np.array_equal(copy.design.settings, found.design.settings)
    assert sls.certify(guesses[:2], again, again.ts, sls.subset(1)).gap < 1e-10
    status, out, _ = command(f"certify {name} --json")
    assert (status, json.loads(out)["certificates"][0]["value"]) == (0, pytest.approx(found.value))


@pytest.mark.parametrize(
    ("goal", "criterion", "ending"),
    list(
        zip(
            ["", "--maximin", "--bayesian --prior 3,1"] * 2,
            ["--subset b,2"] * 3 + ["--criterion A"] * 3,
            itertools.cycle(["csv", "json"]),
        )
    ),
)
def test_the_command_and_its_files(goal, criterion, ending, command):
    Path("pilot.csv").write_text("d;a;b;c\n0;1;0;0\n0,5;0;2;0\n0;1;1;0\n")
    line = f"--names a,b,c,d --t 0.2,0.95 {goal} {criterion} --done pilot.csv --share 0.3"
    assert command(f"solve {line} --reduce --out d.{ending}")[0] == 0
    assert command(f"certify d.{ending}")[0] == 0
    assert command(f"certify d.{ending} --share 0.6")[0] == 1
    call = sls.bayesian if "prior" in goal else sls.maximin if goal else sls.sweep
    options = {"done": PILOT, "share": 0.3} | ({"prior": [3, 1]} if "prior" in goal else {})
    rule = "A" if "A" in criterion else sls.subset([1, 2])
    ours, theirs = sls.load(f"d.{ending}"), call(sls.binary(4), [0.2, 0.95], rule, **options)
    assert (ours if goal else ours[0]).value == pytest.approx((theirs if goal else theirs[0]).value)


def test_the_plot_sets_it_beside_the_design_for_one_t():
    found = sls.maximin(sls.binary(4), [0.99, 0, 0.3])
    single, own = (line.get_ydata() for line in sls.plots.scenarios(found).axes[0].lines[:2])
    assert_allclose(single, [1, 1, 0.8384], atol=5e-5)
    assert_allclose(own, found.efficiencies[0, [1, 2, 0]])


CUBE = SPACES["cube"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: sls.maximin([], TS), "list of models is empty"),
        (lambda _: sls.maximin(CUBE, []), "t is empty"),
        (lambda _: sls.maximin([CUBE, CUBE], TS), "no settings"),
        (lambda x: sls.maximin([x[0], sls.regression(rate, [1, 9], DOSES + 1)], 0), "different"),
        (lambda _: sls.maximin(CUBE, TS, accelerate=True), "corners"),
        (lambda _: sls.maximin(CUBE, TS, prior=[1, 1, 1]), 'no option "prior"'),
        (lambda _: sls.maximin(CUBE, TS, scenario_problems.CUSTOM["D"]), "use bayesian"),
        (lambda _: sls.bayesian(CUBE, TS, method="closed-form"), "no closed form"),
        (lambda _: sls.bayesian(CUBE, TS, prior=[1, 2]), r"shape \(1, 3\)"),
        (lambda x: sls.bayesian(x, TS, prior=np.ones((3, 5))), r"shape \(5, 3\)"),
        (lambda _: sls.bayesian(CUBE, TS, prior=[1, -1, 1]), "negative"),
        (lambda _: sls.bayesian(CUBE, TS, prior=[0, 0, 0]), "all zeros"),
        (lambda _: sls.bayesian(CUBE, TS, prior=[1, np.nan, 1]), "finite"),
        (lambda _: sls.subset([]), "empty"),
        (lambda _: sls.subset([0.5]), "a name or an index"),
        (lambda _: sls.solve(CUBE, 0, sls.subset(4)), "from 0 to 3"),
        (lambda _: sls.solve(CUBE, 0, sls.subset([0, "x1"])), "more than once"),
        (lambda x: sls.solve(x[0], 0, sls.subset("theta_2")), 'Did you mean "theta2"'),
    ],
)
def test_what_makes_no_sense_is_refused(call, message, guesses):
    with pytest.raises(ValueError, match=message):
        call(guesses)
