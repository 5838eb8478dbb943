"""The accelerated multiplicative update reaches the optimum sooner than the paper's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations, seeded_problems
from sls_jax.solvers.multiplicative import placement, stored

X = equations.cube(5)
START = equations.masses(31) ** 4
LOADS = np.arange(1, 6)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_the_main_job_takes_a_few_passes(criterion):
    ts = np.arange(9) / 10
    found = sls.sweep(sls.binary(16), ts, criterion, accelerate=True)
    assert {(each.method, each.status) for each in found} == {("multiplicative", "converged")}
    assert max(each.iterations for each in found) < (10 if criterion == "D" else 200)
    best = sls.sweep(sls.binary(16), ts, criterion)
    assert_allclose([each.value for each in found], [each.value for each in best], rtol=1e-10)


@pytest.mark.parametrize(
    "criterion", ["D", "A", "I", np.array([[1.0], [2], [0], [0], [-1]])], ids="DAIc"
)
@pytest.mark.parametrize("limited", [False, True])
def test_hard_cases_converge_sooner_than_by_the_papers_update(limited, criterion):
    points = X[X @ LOADS <= 7] if limited else X
    space, start = sls.binary(5, (LOADS, 7) if limited else None), START[: len(points)]
    chosen = criterion if isinstance(criterion, str) else sls.linear(criterion)
    for found in sls.sweep(space, [0, 0.5, 0.97], chosen, accelerate=True, start=start):
        assert found.converged
        assert seeded_problems.faults(points, found.design, found.t, criterion, found, 1e-10) == []
        if isinstance(criterion, str):
            steps = int(found.iterations / 1.5)
            assert (
                equations.iterate(
                    points, start / start.sum(), found.t, criterion, steps, found.gap
                )[1]
                == steps
            )


def test_a_threshold_is_passed():
    assert sls.solve(sls.binary(5), 5 / 6, accelerate=True, max_iter=2000).converged


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_phi_never_falls(criterion):
    options = {"accelerate": True, "start": START**3, "tol": 1e-30}
    with pytest.warns(sls.ConvergenceWarning):
        found = [sls.solve(sls.binary(5), 0.5, criterion, max_iter=k, **options) for k in range(60)]
    gains = np.diff([equations.parts(X, each.design.weights, 0.5, criterion)[0] for each in found])
    assert gains.min() > -1e-13
    assert (np.abs(gains[:30]) < 1e-13).any()  # Some step was undone, so the safeguard was at work.
    assert [each.iterations for each in found] == list(range(60))


def test_a_needed_mass_comes_back_and_a_zero_stays():
    start = np.where(X.sum(1) == 3, 1e-300, 1.0)
    start[0] = 0
    found = sls.solve(sls.binary(5), 0.2, accelerate=True, start=start)
    equations.assert_certified(X, found, "D")
    assert found.design.weights[0] == 0
    with pytest.warns(sls.ConvergenceWarning, match="start"):
        stuck = sls.solve(sls.binary(5), 0.2, accelerate=True, start=X.sum(1) != 3)
    assert stuck.iterations < 2000


def test_float32_other_spaces_and_wide_batches():
    found = sls.sweep(
        sls.binary(5),
        np.linspace(0, 0.8, 90),
        accelerate=True,
        start=START,
        dtype="float32",
        tol=1e-5,
    )
    for each in found:
        equations.assert_certified(X, each, "D", tol=1e-5)
    years = np.linspace(1990, 2020, 61)[:, None] ** np.arange(4)
    found = sls.solve(sls.candidates(years), 0.5, "A", accelerate=True)
    assert (
        found.converged,
        seeded_problems.faults(years, found.design, 0.5, "A", found, 1e-10),
    ) == (
        True,
        [],
    )
    assert sls.solve(sls.weight_classes(300), 0.5, "A", accelerate=True).converged


@pytest.mark.parametrize("part", [2**11, 2**20], ids=["threads", "whole"])
@pytest.mark.parametrize("limit", [None, 40])
def test_the_device_starts_and_finishes_as_the_host_does(limit, part, monkeypatch):
    monkeypatch.setattr(placement, "MAX_UNCUT_POINTS", part)
    space, found = sls.binary(13, limit and (np.arange(1, 14), limit)), []
    for least in (2**13, 2**14):
        monkeypatch.setattr(stored, "_MIN_POINTS_ON_DEVICE", least)
        found.append(sls.solve(space, 0.5, accelerate=True, tol=1e-2))
    device, host = found
    assert_allclose(device.design.weights, host.design.weights, rtol=1e-11)
    equations.assert_certified(space.points, device, "D", tol=1e-2)
    if limit:
        ours, theirs = device.design.sums, space.store.mass_sums(device.design.masses)
        assert (np.abs((ours.high - theirs.high) + (ours.low - theirs.low)) <= ours.error).all()
        assert ours.error.max() < 1e-22


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "multiplicative"),
        ({"accelerate": "yes"}, "True or False"),
        ({"time_limit": 0}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sls.solve(sls.binary(5), 0.5, **{"accelerate": True} | options)
