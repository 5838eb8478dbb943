"""The accelerated sweep from equal masses, which keeps an exponent and stores no masses."""

import pickle
import time
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations, seeded_problems
from sls_jax.base import hardware
from sls_jax.solvers.multiplicative import exponent_batches
from tests.support.devices import as_a_large_cube, as_on_a_gpu

X = equations.cube(6)
LOADS = np.arange(1, 7)
PAN = sls.binary(6, (LOADS, 10))
WEIGHTED = np.diag(np.random.default_rng(0).uniform(0.7, 1.4, 6))
CONTRAST = np.array([[1.0], [-1], [0], [0], [0], [0]])


@pytest.fixture
def passes(monkeypatch):
    """The number of passes of each class that large cubes have taken."""
    counts = Counter()
    fastest = exponent_batches.SteppedBatch._fastest_pass

    def counting(batch, exponent):
        chosen = fastest(batch, exponent)
        counts[type(chosen).__name__] += 1
        return chosen

    monkeypatch.setattr(exponent_batches.SteppedBatch, "_fastest_pass", counting)
    return counts


@pytest.mark.parametrize(("q", "criterion"), [(24, "D"), (23, "A")])
def test_a_symmetric_sweep_needs_no_memory_and_stays_with_the_products(
    q, criterion, passes, monkeypatch
):
    monkeypatch.setattr(hardware, "available_bytes", lambda: 2**24)
    ts = [0, 0.5, 0.99]
    found = sls.sweep(sls.binary(q), ts, criterion, accelerate=True)
    for ours, best in zip(found, sls.sweep(sls.binary(q), ts, criterion), strict=True):
        assert ours.converged
        assert 0 <= best.value + best.gap - ours.value <= ours.gap + best.gap
        assert ours.design.class_masses.min() > 0.99e-36
    assert list(passes) == ["ProductPass"]
    assert passes["ProductPass"] == sum(each.iterations for each in found) < 30
    with pytest.raises(ValueError, match="listing these weights"):
        found[0].design.weights  # noqa: B018


@pytest.mark.parametrize(
    ("space", "criterion", "dtype", "expected_passes"),
    [
        (sls.binary(6), WEIGHTED, "float64", {"ProductPass", "PointwisePass"}),
        (sls.binary(6), CONTRAST, "float64", {"ProductPass"}),
        (sls.binary(6), WEIGHTED, "float32", {"ProductPass"}),
        (PAN, "D", "float64", {"PointwisePass"}),
        (PAN, "I", "float32", {"PointwisePass"}),
        (sls.ternary(4), "A", "float64", {"ProductPass"}),
    ],
    ids=["weighted", "singular", "float32", "limits", "limits in float32", "ternary"],
)
def test_the_certificate_of_an_exponent_holds_in_80_digits(
    space, criterion, dtype, expected_passes, passes
):
    tol = 1e-10 if dtype == "float64" else 1e-3
    chosen = criterion if isinstance(criterion, str) else sls.linear(criterion)
    with as_a_large_cube():
        found = sls.sweep(space, [0, 0.5, 0.97], chosen, accelerate=True, dtype=dtype, tol=tol)
    assert set(passes) == expected_passes
    for each in found:
        assert each.converged
        assert each.design.masses.blocks == {}
        assert each.design.weights.min() > 0
        assert seeded_problems.faults(space.points, each.design, each.t, criterion, each, tol) == []
    copy = pickle.loads(pickle.dumps(found[1].design))
    assert np.array_equal(copy.masses.read(0, 9, float), found[1].design.masses.read(0, 9, float))


def test_prior_runs_and_a_prior_on_t_agree_with_newtons_method():
    calls = [
        lambda **options: sls.solve(PAN, 0.5, sls.subset([0, 5]), done=X[:9], share=0.3, **options),
        lambda **options: sls.bayesian(PAN, [0.1, 0.9], prior=[1, 2], **options),
    ]
    for call in calls:
        with as_a_large_cube():
            found = call(accelerate=True, tol=1e-8)
        best = call()
        assert found.converged
        assert -best.gap <= best.value - found.value <= found.gap


def test_many_t_share_a_batch_on_a_gpu_and_each_takes_its_own_pass(passes):
    criterion = sls.linear(WEIGHTED)
    with as_a_large_cube(), as_on_a_gpu():
        found = sls.sweep(sls.binary(6), np.linspace(0, 0.95, 5), criterion, accelerate=True)
    assert len(passes) == 2
    for each in found:
        equations.assert_certified(X, each, WEIGHTED)


def test_unequal_weights_do_not_stall():
    """The masses must close in on a plane, which takes a huge exponent."""
    K = np.diag(np.random.default_rng(0).uniform(0.7, 1.4, 16))
    found = sls.solve(sls.binary(16), 0.5, sls.linear(K), accelerate=True, tol=1e-5)
    equations.assert_certified(equations.cube(16), found, K, tol=1e-5)


def test_phi_never_falls():
    with pytest.warns(sls.ConvergenceWarning):
        found = [sls.solve(PAN, 0.5, accelerate=True, max_iter=k, tol=1e-30) for k in range(40)]
    values = [equations.parts(PAN.points, each.design.weights, 0.5, "D")[0] for each in found]
    gains = np.diff(values)
    assert gains.min() > -1e-13
    assert (np.abs(gains[:20]) < 1e-13).any()  # Some step was rejected.
    assert [each.iterations for each in found] == list(range(40))


def test_every_t_of_a_fine_grid_converges():
    """Rounding in phi must not wear the stride down before the gap has closed."""
    found = sls.sweep(sls.binary(10), np.linspace(0, 0.999, 600), "A", accelerate=True)
    assert all(each.converged for each in found)


def test_resuming_from_any_save_gives_the_same_results(tmp_path, monkeypatch, with_every_save):
    def sweep(path):
        return sls.sweep(PAN, [0.2, 0.7], accelerate=True, tol=1e-2, checkpoint=path)

    monkeypatch.setattr(exponent_batches, "_CALLS_PER_TURN", 1)
    with as_a_large_cube():
        expected, saves = with_every_save(lambda: sweep(tmp_path / "whole"))
        assert len(saves) > 5
        for content in saves[::2] + saves[-1:]:
            (tmp_path / "cut").write_bytes(content)
            with np.load(tmp_path / "cut") as entries:
                assert not any("masses" in name for name in entries)
            for ours, theirs in zip(sweep(tmp_path / "cut"), expected, strict=True):
                assert (ours.value, ours.gap) == (theirs.value, theirs.gap)
                assert ours.iterations == theirs.iterations
                assert np.array_equal(ours.design.weights, theirs.design.weights)


def test_a_time_limit_is_heard_in_the_middle_of_a_pass():
    """One pass over this cube takes minutes."""
    began = time.monotonic()
    with pytest.warns(sls.ConvergenceWarning, match="time"):
        found = sls.sweep(sls.binary(41), [0.1, 0.5], accelerate=True, time_limit=1)
    assert time.monotonic() - began < 60
    assert [(each.status, each.iterations) for each in found] == [("time_limit", 0)] * 2
    assert_allclose(found[0].design.class_masses, 2.0**-41, rtol=1e-11)


def test_a_t_that_had_no_turn_lists_no_masses():
    K = np.diag(np.arange(1.0, 23))
    sls.solve(sls.binary(22), 0.5, sls.linear(K), accelerate=True, tol=10)  # To compile.
    tracemalloc.start()
    with pytest.warns(sls.ConvergenceWarning, match="time"):
        found = sls.sweep(
            sls.binary(22), [0.1, 0.5], sls.linear(K), accelerate=True, time_limit=1e-9
        )
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 4 * 2**22
    assert_allclose(found[1].design.moments.mean, 0.5, rtol=1e-6)
