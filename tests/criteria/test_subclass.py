"""A criterion defined outside the package works everywhere, with no edit inside."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sls_jax as sls
from oracles import equations
from sls_jax.base.algebra import array_namespace, matmul
from sls_jax.criteria.interface import Criterion
from sls_jax.criteria.named import NAMED_CRITERIA


class Squares(Criterion):
    """phi = -tr H^-2."""

    name, degree = "squares", 2

    def score(self, design):
        spread = matmul(design.targets, design.targets.mT)
        return -(spread**2).sum((-2, -1)), 2**0.5 * spread


SQUARES, T = Squares(), 0.6
LISTED = np.random.default_rng(0).normal(1, 1, (8, 3)) * [1, 3, 0.5]
CUBE = equations.cube(3)
SPACES = {
    "candidates": (sls.candidates(LISTED), LISTED),
    "cube": (sls.binary(3), CUBE),
    "limited": (sls.binary(3, ([1, 2, 3], 4)), CUBE[CUBE @ [1, 2, 3] <= 4]),
}


def value(X, p):
    sizes = np.linalg.eigvalsh(equations.information(X, p / p.sum(), T))
    return -(sizes**-2.0).sum() if sizes.min() > 1e-9 else -np.inf


def optimum(X):
    """By a general optimiser, from the eigenvalues of H alone."""
    found = minimize(lambda z: np.log(-value(X, z * z)), np.ones(len(X)), jac="3-point", tol=1e-12)
    return -np.exp(found.fun)


@pytest.mark.parametrize(
    ("space_name", "method"),
    [*itertools.product(SPACES, ["auto"]), ("candidates", "multiplicative"), ("cube", "optax")],
)
def test_it_is_solved(space_name, method):
    space, X = SPACES[space_name]
    found = sls.solve(space, T, SQUARES, method=method)
    assert found.converged
    assert method != "auto" or found.iterations < 5
    assert_allclose(
        [found.value, value(found.design.points, found.design.weights)], optimum(X), 1e-9
    )


@pytest.mark.parametrize("space_name", SPACES)
def test_it_is_certified(space_name):
    (space, X), p = SPACES[space_name], equations.masses(SPACES[space_name][0].size)
    found, best = sls.certify(space, p, T, SQUARES), optimum(X)
    steps = 1e-6 * (np.eye(len(X)) - p)
    slopes = [(value(X, p + step) - value(X, p - step)) / 2e-6 for step in steps]
    assert_allclose([found.value, found.gap], [value(X, p), max(slopes)], 1e-6)
    efficiency = sls.efficiency(sls.Design(X, p), space, T, SQUARES)
    assert found.efficiency_bound < efficiency == pytest.approx((best / found.value) ** 0.5)


@pytest.mark.parametrize("space_name", SPACES)
def test_it_is_planned(space_name, tmp_path):
    space, X = SPACES[space_name]
    plans = itertools.combinations_with_replacement(X, 5)
    best = max(value(np.array(runs), np.ones(5)) for runs in plans)
    found = sls.plan(space, 5, T, SQUARES)
    assert_allclose([found.value, value(found.points, np.ones(5))], best)
    sls.save(tmp_path / "d.csv", sls.solve(space, T, SQUARES))
    assert sls.load(tmp_path / "d.csv")[0].criterion == "squares"


def test_its_gradient_is_checked():
    assert sls.check_gradients(SPACES["candidates"][0], T, SQUARES).passed


def test_the_general_curvature_agrees_with_the_formula():
    objective, u = NAMED_CRITERIA["A"].to_objective(sls.binary(3).basis), LISTED
    change, m = np.diag([1.0, 2, 3]), np.array([1, 4, 9]) / 14
    general = Criterion.whitened_hessian(objective.criterion, objective, change, m, T)
    formula = objective.criterion.whitened_hessian(objective, change, m, T)
    # One-sided differences are off by their step, 1e-6, and by more where terms cancel.
    exact = formula.between(u, u)
    assert_allclose(general.between(u, u), exact, rtol=0, atol=3e-6 * exact.max())
    assert_allclose(formula.features(u).T @ formula.features(u), formula.between(u, u))


class LogDeterminant(Criterion):
    """phi = -log det of the block of H^-1 for the last `count` parameters."""

    name, degree = "logarithm", 0

    def __init__(self, count):
        self.count = count

    def score(self, design):
        targets = design.targets[..., np.arange(3 - self.count, 3)]
        xp = array_namespace(targets)
        lower = xp.linalg.cholesky(matmul(targets.mT, targets))  # It fails if H is singular.
        value = -2 * xp.log(xp.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)
        return value, matmul(targets, xp.linalg.inv(lower).mT)


@pytest.mark.parametrize("space_name", ["candidates", "limited"])
@pytest.mark.parametrize(("count", "built_in"), [(3, "D"), (2, sls.subset([1, 2]))])
def test_a_logarithm_has_the_efficiencies_of_the_built_in_one(space_name, count, built_in):
    space, X = SPACES[space_name]
    design, ts = sls.Design(X, equations.masses(len(X))), [0, 0.95]

    def efficiencies(criterion):
        return [
            sls.efficiency(design, space, T, criterion),
            sls.plan(space, 5, ts, criterion).efficiency,
            sls.plan(space, 2, T, criterion, done=X[:4]).efficiency,
            sls.maximin(space, ts, criterion).value,
            sls.maximin(space, ts, criterion, done=X[:4], share=0.3).value,
            *sls.bayesian(space, ts, criterion).efficiencies.ravel(),
        ]

    assert_allclose(efficiencies(LogDeterminant(count)), efficiencies(built_in), 1e-5)

    # Unlike subset, it needs a nonsingular plan, so its plan is compared with all of those.
    plans = map(np.array, itertools.combinations_with_replacement(X, 5))
    matrices = [equations.information(runs, np.full(5, 0.2), T) for runs in plans]
    blocks = [np.linalg.inv(H)[-count:, -count:] for H in matrices if np.linalg.cond(H) < 1e9]
    optimum = np.exp(-sls.solve(space, T, built_in).value)
    expected = (optimum / np.linalg.det(blocks).min()) ** (1 / count)
    assert sls.plan(space, 5, T, LogDeterminant(count)).efficiency == pytest.approx(expected)


class Weighted(sls.Criterion):
    """A weighted total variance, whose weights its name does not tell."""

    name, degree = "weighted", 1

    def __init__(self, weights):
        self.weights = np.array(weights, float)

    def score(self, design):
        root = design.targets * self.weights
        return -(root**2).sum((-2, -1)), root


def test_a_checkpoint_of_another_instance_is_refused(tmp_path):
    space, path = SPACES["limited"][0], tmp_path / "saved"
    first = sls.solve(space, T, Weighted([1, 1, 9]), checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match="differs in criterion"):
        sls.solve(space, T, Weighted([9, 1, 1]), checkpoint=path)
    assert path.read_bytes() == content
    again = sls.solve(space, T, Weighted([1, 1, 9]), checkpoint=path)
    assert (again.value, again.iterations, again.converged) == (first.value, first.iterations, True)


@pytest.mark.parametrize("solver", [sls.maximin, sls.bayesian])
def test_a_robust_checkpoint_knows_its_instance_too(solver, tmp_path):
    space, path = SPACES["limited"][0], tmp_path / "saved"
    first, again = (solver(space, [0, T], Weighted([1, 1, 9]), checkpoint=path) for _ in range(2))
    assert again.converged
    assert again.value == pytest.approx(first.value, rel=1e-9)
    with pytest.raises(ValueError, match="differs in criterion"):
        solver(space, [0, T], Weighted([9, 1, 1]), checkpoint=path)


def test_a_second_stage_does_not_fall_back_on_another_criterion(command):
    sls.save("first.csv", sls.plan(sls.binary(3), 4, T, SQUARES))
    status, _, err = command("plan --done first.csv --runs 2")
    assert (status, '"squares"' in err) == (2, True)
    assert command("plan --done first.csv --runs 2 --criterion A")[0] == 0


def test_a_subclass_without_a_degree_is_refused():
    class Unfinished(sls.Criterion):
        name, score = "unfinished", Squares.score

    with pytest.raises(ValueError, match="Unfinished has no degree"):
        sls.solve(sls.binary(3), T, Unfinished())
