"""Models whose features an even grid misses, checked on grids that are laid where those lie."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import sls_jax as sls
from oracles.interval_problems import solve_and_check
from sls_jax.solvers import archive
from sls_jax.solvers.identity import digest_of
from sls_jax.spaces.model import Model

PEAK = "a*exp(-(x-m)^2/(2*s^2))"
ABSORPTION = "c*(exp(-a*x)-exp(-b*x))"
RATES = {"a": 0.05884, "b": 4.298, "c": 1}
STORED = Path(__file__).parent.parent / "stored"


def peak(m, s, low, high):
    return sls.model(PEAK, {"x": sls.interval(low, high)}, theta={"a": 1, "m": m, "s": s})


def peak_gradients(x, m, s):
    u = (x - m) / s
    return np.exp(-(u**2) / 2)[:, None] * np.column_stack([np.ones(len(x)), u / s, u**2 / s])


def absorption_gradients(x):
    slow = np.exp(-RATES["a"] * x)
    fast = np.exp(-RATES["b"] * x)
    return np.column_stack([-x * slow, x * fast, slow - fast])


def covariates(count):
    return {f"z{k}": sls.interval(0, 1) for k in range(count)}


def with_covariates(text, x, theta, count):
    text += "".join(f" + b{k}*z{k}" for k in range(count))
    theta = theta | {f"b{k}": 1 for k in range(count)}
    return sls.model(text, {"x": sls.interval(*x)} | covariates(count), theta=theta)


def crossed(gradients, count):
    """Each row of gradients beside each corner of the covariates."""
    corners = np.array(list(itertools.product([0, 1], repeat=count)))
    return np.hstack([gradients.repeat(len(corners), 0), np.tile(corners, (len(gradients), 1))])


def assert_reaches(found, gradients, criterion="D", slack=1e-5):
    """The optimum on the interval is no worse than that on a dense grid, and hardly better."""
    on_grid = sls.solve(sls.candidates(gradients), found.t, criterion)
    assert found.converged
    assert -1e-9 <= (found.value - on_grid.value) / abs(on_grid.value) <= slack


def log_determinant(gradients, t):
    mean = gradients.mean(axis=0)
    return np.linalg.slogdet(gradients.T @ gradients / len(gradients) - t * np.outer(mean, mean))[1]


def test_the_mean_for_i_sees_a_narrow_peak():
    x, step = np.linspace(34, 41, 7001, retstep=True)
    gradients = peak_gradients(x, 37.33, 0.3)
    mean = gradients.T @ gradients * step / 100
    found = sls.solve(peak(37.33, 0.3, 0, 100), 0.5, "I")
    assert_reaches(found, gradients, sls.linear(np.linalg.cholesky(mean)))


def test_i_for_a_narrow_peak_on_a_sloping_baseline():
    x = np.union1d(np.linspace(400, 4000, 3601), np.linspace(1700, 1730, 12001))
    gradients = np.column_stack([np.ones(len(x)), x, peak_gradients(x, 1715.3, 1.5)])
    mean = gradients.T @ (gradients * np.convolve(np.diff(x), [0.5, 0.5])[:, None]) / 3600
    theta = {"b": 1, "c": 1, "a": 1, "m": 1715.3, "s": 1.5}
    space = sls.model(f"b+c*x+{PEAK}", {"x": sls.interval(400, 4000)}, theta=theta)
    found = sls.solve(space, 0.5, "I")
    on_grid = sls.solve(sls.candidates(gradients), 0.5, sls.linear(np.linalg.cholesky(mean)))
    assert found.converged
    assert found.value == pytest.approx(on_grid.value, rel=1e-6)


def test_covariates_do_not_coarsen_a_sigmoid():
    x = np.append(np.linspace(2, 12, 2001), 100)
    share = x**3 / (5**3 + x**3)
    slope = share * (1 - share)
    gradients = np.vstack([np.column_stack([share, -0.6 * slope, slope * np.log(x / 5)]), [0] * 3])
    space = with_covariates("a*x^h/(p^h+x^h)", (0, 100), {"a": 1, "p": 5, "h": 3}, 4)
    assert_reaches(sls.solve(space, 0.5), crossed(gradients, 4))


def test_an_early_optimal_time_is_not_taken_for_a_pole():
    gradients = absorption_gradients(np.append(0, np.geomspace(0.1, 48, 3000)))
    found = sls.solve(with_covariates(ABSORPTION, (0, 48), RATES, 3), 0.5)
    assert_reaches(found, crossed(gradients, 3))


def test_a_cubic_among_seven_intervals():
    found = sls.solve(sls.model("~ . + I(z0^2) + I(z0^3)", covariates(7)), 0.5)
    # Guest's design for a cubic, crossed with a factorial.
    x = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
    assert found.converged
    assert found.value == pytest.approx(log_determinant(crossed(np.vander(x), 6), 0.5), abs=1e-8)


def test_a_plan_over_seven_decades_reaches_the_optimum():
    text = "~ log(x) + I(log(x)^2) + I(log(x)^3) + z0 + z1 + z2"
    plan = sls.plan(sls.model(text, {"x": sls.interval(1e-4, 1000)} | covariates(3)), 16, 0.5)
    logarithms = np.log(1e-4) + np.log(1e7) * (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
    best = log_determinant(crossed(np.vander(logarithms), 3), 0.5)
    truth = np.exp((plan.value - best) / 7)
    assert 0.9999 < truth - 1e-8 < plan.efficiency <= truth


def test_a_plan_keeps_the_digits_that_matter():
    plan = sls.plan(peak(1715.3, 6, 400, 4000), 3, 0.5)
    best = sls.solve(sls.candidates(peak_gradients(np.arange(1690, 1740, 0.01), 1715.3, 6)), 0.5)
    value = log_determinant(peak_gradients(plan.settings, 1715.3, 6), 0.5)
    assert plan.efficiency == pytest.approx(np.exp((value - best.value) / 3), abs=1e-6)
    assert plan.efficiency > 0.9995
    assert plan.settings.tolist() == plan.settings.round(2).tolist()


def test_a_plan_without_replicates_stays_near_the_optimum():
    space = sls.model(ABSORPTION, {"x": sls.interval(0, 48)}, theta=RATES)
    plan = sls.plan(space, 12, 0.5, replicates=False)
    best = sls.solve(sls.candidates(absorption_gradients(np.geomspace(0.1, 48, 9000))), 0.5)
    value = log_determinant(absorption_gradients(plan.settings), 0.5)
    assert len(set(plan.settings)) == 12
    assert plan.efficiency == pytest.approx(np.exp((value - best.value) / 3), abs=1e-6)
    assert plan.efficiency > 0.9999


def test_a_year_of_daily_cycles_is_resolved():
    space = sls.model(
        "a*sin(w*x) + b", {"x": sls.interval(0, 365)}, theta={"a": 1, "w": 6.3, "b": 0}
    )
    x = np.linspace(355, 365, 40_001)
    gradients = np.column_stack([np.sin(6.3 * x), x * np.cos(6.3 * x), np.ones(len(x))])
    assert_reaches(sls.solve(space, 0.5), gradients)


def test_a_model_that_turns_without_end_is_called_unresolved(command):
    space = sls.model("~ sin(1/x)", {"x": sls.interval(1e-9, 1)})
    with pytest.warns(sls.ConvergenceWarning, match="may have been missed"):
        found = sls.solve(space, 0.5)
    assert (found.status, found.converged, found.efficiency_bound) == ("unresolved", False, 0)
    with pytest.warns(UserWarning, match='turns too often along "x"'):
        assert sls.plan(space, 4, 0.5).efficiency is None
    sls.save("found.json", found)
    status, out, _ = command("certify found.json --json")
    assert status == 1
    assert json.loads(out)["certificates"][0]["efficiency_bound"] == 0


def test_a_true_pole_is_named():
    space = sls.model("a/(x-m)", {"x": sls.interval(0, 10)}, theta={"a": 1, "m": np.pi})
    with pytest.raises(ValueError, match=r"near x=3\.14"):
        sls.solve(space, 0.5)


def test_each_guess_of_a_narrow_peak_is_resolved():
    centres = 1715.3, 2900.7
    found = sls.maximin([peak(m, 1.5, 400, 4000) for m in centres], [0.0])
    # The peaks lie far apart, so each gets half of the runs.
    assert found.converged
    assert found.value == pytest.approx(0.5, abs=1e-8)


def test_a_checkpoint_resumes_where_gradients_round_differently(tmp_path, monkeypatch):
    first = sls.solve(peak(37.33, 0.3, 0, 100), 0.5, checkpoint=tmp_path / "saved")
    exact = Model.gradients
    monkeypatch.setattr(Model, "gradients", lambda *given: exact(*given) * (1 + 2**-52))
    again = sls.solve(peak(37.33, 0.3, 0, 100), 0.5, checkpoint=tmp_path / "saved")
    assert again.value == first.value
    with pytest.raises(ValueError, match="differs in space"):
        sls.solve(peak(37.33, 0.31, 0, 100), 0.5, checkpoint=tmp_path / "saved")


def test_a_false_result_in_a_released_checkpoint_is_solved_again(tmp_path):
    space = peak(37.33, 0.3, 0, 100)
    header, groups = archive.read(STORED / "checkpoint-intervals-2.npz", verify=True)
    # The file knows its model only by gradients, as the processor that wrote it rounded them.
    header["problem"]["space"] = digest_of(space.identity())
    archive.write(tmp_path / "saved", header, groups)
    resumed = sls.sweep(space, [0, 0.5], "I", checkpoint=tmp_path / "saved")
    fresh = sls.sweep(space, [0, 0.5], "I")
    assert [x.value for x in resumed] == pytest.approx([x.value for x in fresh], rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_seeded_models_against_dense_grids(seed):
    outcome = solve_and_check(seed, with_plan=seed % 5 == 0)
    assert not outcome.faults
    assert outcome.status == "converged"


@pytest.mark.parametrize("sharpness", [300, 1e5])
def test_the_best_of_many_pulses_is_found(sharpness):
    def best_over(hours):
        text = "b + a*exp(k*(cos(2*pi*(x-m)/24)-1))*exp(-x/500)"
        theta = {"b": 1, "a": 1, "k": sharpness, "m": 7.3}
        return sls.solve(sls.model(text, {"x": sls.interval(0, hours)}, theta=theta), 0)

    # The pulses fade, so a year offers nothing better than its first day.
    year = best_over(8760)
    assert year.converged
    assert year.value == pytest.approx(best_over(24).value, abs=1e-7)


def test_a_peak_is_found_when_its_square_is_multiplied_out():
    text = "b*x + a*(x/100 + 5*exp(-(x*x - 2*37.1*x + 37.1^2)/1e-4))^2"
    space = sls.model(text, {"x": sls.interval(0, 100)}, theta={"b": 1, "a": 1})
    assert sls.solve(space, 0).design.settings == pytest.approx([37.1, 100])


def test_a_plan_for_one_parameter_does_not_lean_on_a_far_tail():
    space = sls.model(
        "k/(1+exp(-r*(x-m)))", {"x": sls.interval(0, 100)}, theta={"k": 1, "r": 1, "m": 20}
    )
    assert sls.plan(space, 12, 0.5, sls.subset(["m"])).efficiency > 0.99


def test_a_plan_for_one_prediction_has_its_exact_setting():
    space = sls.model("~ x + I(x^2)", {"x": sls.interval(0, 100)})
    plan = sls.plan(space, 6, 0, sls.linear([1, 37.25, 37.25**2]))
    assert plan.settings.tolist() == [37.25] * 6
