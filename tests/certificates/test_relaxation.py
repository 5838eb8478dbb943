"""The upper bound for cubes too large to scan, checked on cubes that can be listed."""

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations, seeded_problems
from sls_jax.base.algebra import one_blas_thread
from sls_jax.certificates.relaxation import dual
from sls_jax.criteria.named import checked_criterion
from sls_jax.spaces.interface import objective_of

SHAPES = ("load", "whole", "two", "apart", "lower", "exact", "signs", "needs", "scaled", "loose")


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
    path = list(dual.improving_relaxations(space.store.constraints, objective, t))
    return [each.upper_bound(objective) for each in [*path[:: len(path) // 4 + 1], path[-1]]]


@pytest.mark.parametrize("shape", SHAPES)
def test_no_upper_bound_on_the_way_is_below_the_optimum(shape, monkeypatch):
    monkeypatch.setattr(dual, "_MAX_STEPS", 100)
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
    *_, found = dual.improving_relaxations(space.store.constraints, objective, 0.3)
    for best in sls.sweep(space, [0.3, 0.5, 0.9], "A"):
        assert (
            best.value
            <= found.at_larger_t(best.t).upper_bound(objective)
            <= found.upper_bound(objective)
        )
