"""The upper bound for cubes too large to scan, checked on cubes that can be listed."""

from dataclasses import dataclass

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sls_jax as sls
from oracles import equations, seeded_problems
from sls_jax.base.algebra import one_blas_thread
from sls_jax.certificates.interface import EMPTY_SCAN, OptimalityGap
from sls_jax.certificates.relaxation import descent
from sls_jax.certificates.relaxation.optima import RelaxedOptima
from sls_jax.criteria.named import checked_criterion
from sls_jax.problems.problem import checked_problem
from sls_jax.solvers.newton.relaxed_start import relaxed_start
from sls_jax.solvers.options import Options
from sls_jax.solvers.route import route
from sls_jax.spaces.interface import objective_of

SHAPES = ("load", "whole", "two", "apart", "lower", "exact", "signs", "needs", "scaled", "loose")
CLARABEL_TOLERANCES = {"tol_feas": 1e-9, "tol_gap_rel": 1e-9, "tol_gap_abs": 1e-9}


def limits(shape, q, random):
    loads, fraction, ones = random.uniform(1, 9, q), random.uniform(0.3, 0.7), np.ones(q)
    first, second = np.eye(q)[random.permutation(q)[:2]]
    limit = max(fraction * loads.sum(), loads.max())
    return {
        "load": ([loads], [limit]),
        "whole": ([np.ceil(loads)], [np.ceil(limit) + 0.5]),
        "two": ([loads, loads[::-1]], [limit, limit]),
        "apart": ([loads, first + second], [limit, 1]),
        "lower": ([loads, -loads], [limit, -limit / 2]),
        "exact": ([ones, -ones], [q // 2, -(q // 2)]),
        "signs": ([loads - 5], [abs(loads - 5).max() * fraction]),
        "needs": ([loads, first - second], [loads.sum() * 0.8, 0]),
        "scaled": ([loads * 1e9, loads[::-1] * 1e-9], [limit * 1e9, limit * 1.2e-9]),
        "loose": ([loads, 0 * loads], [2 * loads.sum(), 0]),
    }[shape]


@one_blas_thread()
def upper_bounds(space, t, criterion):
    objective = objective_of(space, checked_criterion(criterion))
    path = list(descent.improving_relaxations(space.store.constraints, objective, t))
    return [each.upper_bound(objective) for each in [*path[:: len(path) // 4 + 1], path[-1]]]


@pytest.mark.parametrize("shape", SHAPES)
def test_no_upper_bound_on_the_way_is_below_the_optimum(shape, monkeypatch):
    monkeypatch.setattr(descent, "_MAX_STEPS", 100)
    random, count = np.random.default_rng(SHAPES.index(shape)), 0
    while count < 21:
        q, t = int(random.integers(4, 9)), random.choice([0, 0.5, 0.9, 0.999])
        A, b = map(np.array, limits(shape, q, random))
        X = equations.cube(q)[(equations.cube(q) @ A.T <= b + 1e-12 * abs(b)).all(1)]
        if np.linalg.matrix_rank(X) < q:
            continue
        K, count = random.normal(size=(q, 2 if count == 1 else q)), count + 1
        name = ("D", "A", K)[count % 3]
        criterion, space = sls.linear(K) if name is K else name, sls.binary(q, (A, b))
        best = sls.solve(space, t, criterion)
        assert best.value <= min(upper_bounds(space, t, criterion)) < np.inf
        assert best.converged
        assert seeded_problems.faults(X, best.design, t, name, best, 1e-10) == []


@pytest.mark.parametrize(("q", "known"), [(20, -26.15425), (50, -67.70965), (100, -137.85805)])
def test_the_upper_bound_reaches_its_known_minimum(q, known):
    loads = np.arange(1.0, q + 1)
    found = upper_bounds(sls.binary(q, (loads, 0.4 * loads.sum())), 0.7, "D")[-1]
    assert found == pytest.approx(known, abs=2e-6 * q + 1e-5)


def test_an_upper_bound_holds_for_every_larger_t():
    space = sls.binary(7, (np.arange(1, 8), 11))
    objective = objective_of(space, checked_criterion("A"))
    *_, found = descent.improving_relaxations(space.store.constraints, objective, 0.3)
    for best in sls.sweep(space, [0.3, 0.5, 0.9], "A"):
        assert (
            best.value
            <= found.at_larger_t(best.t).upper_bound(objective)
            <= found.upper_bound(objective)
        )


def relaxed_by_cvxpy(relaxation, K, is_subset, done, share):
    """The optimum of the primal problem, over the moments, with the same limits and cuts."""
    q = len(K)
    new = cp.Variable((q + 1, q + 1), PSD=True)
    G, g = new[:q, :q], new[:q, q]
    rules = [new[q, q] == 1, cp.diag(G) == g]
    for loads, limit in zip(relaxation.loads, relaxation.limits, strict=True):
        included = limit * g - G @ loads
        rules += [included >= 0, limit - loads @ g - included >= 0]
    rules += [cut @ new @ cut >= 1 / 4 for cut in relaxation.cuts]
    extended = np.column_stack([done, np.ones(len(done))])
    sums = (1 - share) * new + share * extended.T @ extended / len(done)
    total = 0
    for t, weight in zip(relaxation.ts, relaxation.weights, strict=True):
        block = cp.Variable((K.shape[1],) * 2, symmetric=True)
        mean = t**0.5 * sums[:q, q:]
        # The Schur complement of the corner of this matrix is H.
        bordered = cp.bmat([[sums[:q, :q], mean], [mean.T, np.ones((1, 1))]])
        padded = np.vstack([K, np.zeros(K.shape[1])])
        if is_subset:
            rules.append(bordered >> padded @ block @ padded.T)
            total += weight * cp.log_det(block)
        else:
            rules.append(cp.bmat([[bordered, padded], [padded.T, block]]) >> 0)
            total -= weight * cp.trace(block)
    return cp.Problem(cp.Maximize(total), rules).solve(solver="CLARABEL", **CLARABEL_TOLERANCES)


@pytest.mark.parametrize(
    ("targets", "has_limit", "share", "ts", "accuracy"),
    [
        ("weighted", False, 0, [0.5], 1e-7),
        ("weighted", True, 0, [0.9], 1e-7),
        ("weighted", False, 0.6, [0.5], 1e-7),
        ("dense", False, 0, [0.0], 1e-5),
        ("two columns", True, 0, [0.5], 1e-4),
        ("subset", False, 0, [0.5], 1e-4),
        ("subset", True, 0.3, [0.5], 1e-4),
        ("subset", True, 0, [0.0, 0.5, 0.9], 1e-3),
        ("weighted", False, 0.3, [0.1, 0.95], 1e-4),
    ],
)
@one_blas_thread()
def test_the_bound_is_the_optimum_of_the_relaxation(targets, has_limit, share, ts, accuracy):
    q = 7
    random = np.random.default_rng(1)
    K = {
        "weighted": np.diag(random.uniform(0.7, 1.4, q)),
        "dense": random.normal(size=(q, q)),
        "two columns": random.normal(size=(q, 2)),
        "subset": np.eye(q)[:, :2],
    }[targets]
    criterion = sls.subset([0, 1]) if targets == "subset" else sls.linear(K)
    space = sls.binary(q, (random.uniform(1, 9, q), 15) if has_limit else None)
    done = np.tri(q)[:3]
    prior = {"done": done, "share": share} if share else {}
    optima = RelaxedOptima(space, checked_problem(space, ts, criterion, **prior))
    relaxation, bound, _ = optima.at(ts[0], refined=True)
    if len(ts) == 1:
        best = sls.solve(space, ts[0], criterion, **prior)
    else:
        weights = np.full(len(ts), 1 / len(ts))
        bound = optima.joint_bound(np.array(ts), weights, None)
        relaxation = relaxation._replace(ts=ts, weights=weights)
        best = sls.bayesian(space, ts, criterion=criterion, **prior)
    expected = relaxed_by_cvxpy(relaxation, K, targets == "subset", done, share)
    assert best.value <= bound
    assert -1e-7 <= (bound - expected) / abs(expected) <= accuracy


def test_many_values_of_t_are_merged_without_losing_the_bound():
    space = sls.binary(6, (np.arange(1, 7), 9))
    ts = np.linspace(0, 0.95, 20)
    prior = np.linspace(0, 1, 20) ** 4 / (np.linspace(0, 1, 20) ** 4).sum()
    best = sls.bayesian(space, ts, criterion=sls.subset(0), prior=prior)
    optima = RelaxedOptima(space, checked_problem(space, ts, sls.subset(0)))
    assert best.value <= optima.joint_bound(ts, prior, None) <= best.value + 0.02


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([0, 3, 7]), st.booleans())
def test_a_conjugate_is_never_below_its_value_in_80_digits(seed, rank, spread, is_subset):
    random = np.random.default_rng(seed)
    root = np.tril(random.normal(size=(5, 5))) * 10 ** -random.uniform(0, spread, 5)
    K = np.eye(5)[:, :rank] if is_subset else random.normal(size=(5, rank))
    objective = objective_of(sls.binary(5), sls.subset(range(rank)) if is_subset else sls.linear(K))
    found, _ = objective.criterion.conjugate(objective, root)
    with mpmath.workdps(80):
        product = mpmath.matrix(root.T.tolist()) * mpmath.matrix(K.tolist())
        values = mpmath.svd_r(product, compute_uv=False)
        exact = -2 * sum(map(mpmath.log, values)) - rank if is_subset else -2 * sum(values)
        assert exact <= found
        assert spread or found - exact < 1e-7


@dataclass
class ScaledA(sls.Criterion):
    """A multiple of the A-criterion, which can be changed. As a dataclass it has no hash."""

    scale: float
    name = "scaled A"
    degree = 1

    def score(self, design):
        return -self.scale * (design.targets**2).sum((-2, -1)), self.scale**0.5 * design.targets

    def conjugate(self, objective, root):
        vectors, values, _ = np.linalg.svd(root)
        size = self.scale**0.5
        return -2 * size * values.sum(), size * (vectors / values) @ vectors.T


def test_no_bound_outlives_a_change_to_a_users_criterion():
    space = sls.binary(8)
    criterion = ScaledA(4.0)
    sls.solve(space, 0.5, criterion, method="search", tol=0.5)
    criterion.scale = 1.0
    found = sls.solve(space, 0.5, criterion, method="search", tol=0.5)
    assert found.value + found.gap >= sls.solve(space, 0.5, "A").value


def test_a_bound_that_is_no_number_certifies_nothing():
    unbounded = OptimalityGap(-5.0, 1.0, np.inf, 0.0, EMPTY_SCAN)
    assert unbounded.with_upper_bound(np.nan).gap == np.inf


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_the_bound_follows_the_scale_of_the_targets(scale):
    def bound(K):
        problem = checked_problem(sls.binary(6), [0.5], sls.linear(K))
        return RelaxedOptima(problem.space, problem).at(0.5).upper_bound

    K = np.diag(np.arange(1.0, 7))
    assert bound(scale * K) / scale**2 == pytest.approx(bound(K), rel=1e-4)


def test_processes_that_share_a_checkpoint_end_a_relaxation_alike(tmp_path, monkeypatch):
    """Each has its own clock, so none may cut the relaxation short by it."""
    problem = checked_problem(sls.binary(15), [0.5], sls.linear(np.diag(np.arange(1.0, 16))))
    working = route(problem, Options(checkpoint=tmp_path / "saved", time_limit=1e-9)).working
    assert relaxed_start(working, 0.5, 135) is None
    monkeypatch.setattr("sls_jax.solvers.working.process_count", lambda: 2)
    assert relaxed_start(working, 0.5, 135) is not None
