"""The multiplicative method takes the paper's steps, in batches of any size."""

import gc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.kernels.cube import slabs
from sls_jax.solvers.multiplicative import placement


def sweep(space, ts, criterion="D", **options):
    return sls.sweep(space, ts, criterion, method="multiplicative", **options)


def assert_iterates_match(space, X, criterion, steps=7, ts=(0.0, 0.65)):
    start = equations.masses(len(X))
    with pytest.warns(sls.ConvergenceWarning, match="max_iter"):
        found = sweep(space, ts, criterion, start=3 * start, max_iter=steps)
    for solution in found:
        expected, _ = equations.iterate(X, start, solution.t, criterion, steps)
        value, psi, bound = equations.parts(X, expected, solution.t, criterion)
        assert_allclose(solution.design.weights, expected, rtol=1e-11)
        # The absolute term is the gap's allowance for rounding.
        assert_allclose(
            [solution.value, solution.gap], [value, psi.max() - bound], 1e-10, 1e-13 * bound
        )
        assert_allclose(solution.efficiency_bound, bound / psi.max())
        assert (solution.iterations, solution.status) == (steps, "max_iter")


@pytest.mark.parametrize(
    ("q", "criterion"), [(2, "A"), (5, "D"), (5, "A"), (6, "D"), (13, "A"), (16, "D")]
)
def test_iterates_are_the_papers(q, criterion):
    assert_iterates_match(sls.binary(q), equations.cube(q), criterion)


def test_iterates_on_the_ternary_cube():
    assert_iterates_match(sls.ternary(8), equations.cube(8, (0, 1, -1)), "D")


def test_iterates_under_constraints():
    X, A = equations.cube(6), np.array([[1, 2, 3, 4, 5, 6], [1, 1, 0, 0, 0, 0]])
    assert_iterates_match(sls.binary(6, (A, [12, 1])), X[(X @ A.T <= [12, 1]).all(1)], "D")


@pytest.mark.parametrize("step_points", [2**11, 2**12, 2**26])
def test_every_size_of_step_gives_the_same_iterates(monkeypatch, step_points):
    monkeypatch.setattr(slabs, "_STEP_POINTS", step_points)
    assert_iterates_match(sls.binary(13), equations.cube(13), "D", ts=[0.4])


def test_a_cube_shared_between_threads(monkeypatch):
    monkeypatch.setattr(placement, "MAX_UNCUT_POINTS", 2**11)
    assert_iterates_match(sls.binary(13), equations.cube(13), "D", ts=[0.65])
    equations.assert_certified(equations.cube(13), sweep(sls.binary(13), [0.3])[0], "D")


@pytest.mark.parametrize("count", [3, 150])
def test_each_t_stops_at_the_papers_step(count):
    X, start = equations.cube(5), equations.masses(31)
    ts = np.random.default_rng(0).uniform(0, 0.8, count)
    found = sweep(sls.binary(5), ts, start=start, delta=1e-9)
    assert [solution.t for solution in found] == ts.tolist()
    for solution in found[:: max(1, count // 10)]:
        expected, steps = equations.iterate(X, start, solution.t, "D", delta=1e-9)
        assert solution.iterations == steps
        assert_allclose(solution.design.weights, expected, rtol=1e-8)


def test_the_last_tasks_of_a_wide_batch_move_to_narrow_ones(monkeypatch):
    from sls_jax.solvers.multiplicative.mesh import MeshBatch

    advance, work = MeshBatch.advance, []

    def counting(self, steps):
        after, moving = advance(self, steps)
        work.append(self.width * (after.iterations - self.states.iterations).max())
        return after, moving

    monkeypatch.setattr(MeshBatch, "advance", counting)
    with pytest.warns(sls.ConvergenceWarning):
        found = sweep(sls.binary(5), [*np.linspace(0, 0.5, 150), 5 / 6], max_iter=20_000)
    assert found[-1].iterations == 20_000
    assert sum(work) < 3 * sum(solution.iterations for solution in found)


def test_a_new_t_tolerance_or_grid_length_compiles_nothing(compilations):
    jax.jit(lambda x: x + 1)(1.0)  # An earlier test may have compiled the sweep itself.
    assert compilations
    sweep(sls.binary(7), [0.1])
    compilations.clear()
    sweep(sls.binary(7), [0.2, 0.3, 0.4], tol=1e-6, max_iter=5000)
    sweep(sls.binary(7), [0.5, 0.6], delta=1e-4, start=equations.masses(127))
    assert not compilations


@pytest.mark.parametrize("X", [[[1, 0], [1, 1]], [[1, 0], [5, 0.1]]])
def test_the_a_update_damps_its_cycle(X):
    X = np.array(X, float)
    assert equations.iterate(X, np.full(2, 0.5), 0, "A", 1000, 1e-6)[1] == 1000
    equations.assert_certified(X, sweep(sls.candidates(X), [0], "A")[0], "A")


def test_a_threshold_stops_at_max_iter_and_says_so():
    with pytest.warns(sls.ConvergenceWarning, match="threshold"):
        quick, slow = sweep(sls.weight_classes(8), [0.5, 0.9], "A", max_iter=3000)
    assert quick.converged
    assert (slow.converged, slow.iterations) == (False, 3000)
    assert slow.value <= -4 * 0.9 * 8 <= slow.value + slow.gap


def test_a_start_that_lacks_a_needed_point_stalls():
    start = (equations.cube(5).sum(1) <= 2).astype(float)
    with pytest.warns(sls.ConvergenceWarning, match="start"):
        (found,) = sweep(sls.binary(5), [0.2], start=start)
    assert found.status == "stalled"
    assert found.iterations < 2000


def test_q_of_one():
    (found,) = sweep(sls.binary(1), [0.75])
    assert found.converged
    assert_allclose(found.information, [[0.25]])


def test_float32_is_certified_in_float64():
    X, start = equations.cube(6), equations.masses(63)
    (found,) = sweep(sls.binary(6), [0.5], start=start, dtype="float32", tol=1e-5)
    equations.assert_certified(X, found, "D", tol=1e-5)
    assert {block.dtype.name for block in found.design.masses.blocks.values()} == {"float32"}
    with pytest.warns(sls.ConvergenceWarning, match="precision"):
        (found,) = sweep(sls.binary(6), [0.5], start=start, dtype="float32")
    assert found.status == "stalled"
    assert found.iterations < 1000
    assert_allclose(found.gap, equations.certificate(X, found.design, 0.5, "D")[1], atol=1e-12)


def test_symmetric_results_keep_class_totals_alone():
    (whole,), (brief,) = (sweep(sls.binary(5), [0.9], start=start) for start in (np.ones(31), None))
    assert not hasattr(brief.design, "masses")
    assert_allclose(brief.design.weights, whole.design.weights, rtol=1e-11)
    equations.assert_certified(equations.cube(5), brief, "D")


def test_only_a_symmetric_design_has_class_masses():
    even, uneven = (sweep(sls.binary(5), [0.9], start=s)[0] for s in (None, equations.masses(31)))
    assert_allclose(even.design.class_masses, even.design.weights[[0, 2, 6, 14, 30]])
    assert uneven.design.class_masses is None


def test_ctrl_c_keeps_the_finished_results():
    def interrupt(done, total, detail):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(sls.Interrupted) as caught:
        sweep(sls.binary(5), [0.1, 0.2, 5 / 6], progress=interrupt)
    assert [solution.t for solution in caught.value.solutions] == [0.1, 0.2]


def test_an_interruption_keeps_no_masses_alive():
    def impatient(done, total, detail):
        if detail:
            raise KeyboardInterrupt

    def live_bytes():
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays())

    before = live_bytes()
    with pytest.raises(sls.Interrupted) as caught:
        sls.solve(sls.binary(18), 0.5, method="multiplicative", progress=impatient)
    assert caught.value.solutions == []
    assert live_bytes() - before < 2**18  # The masses took eight times as much.
