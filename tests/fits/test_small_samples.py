"""The default estimator is no worse than OLS. `scripts/bench small-samples` tries more cases."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sls_jax as sls
from oracles import simulated_fits as simulated

TESTS = Path(__file__).parent.parent
LAWS = ("normal", "uniform", "t(3)", "gamma(8)", "exponential")
STUDIES = [
    simulated.linear("groups", simulated.with_ones(np.repeat(np.eye(3), 4, axis=0)[:, 1:])),
    simulated.factorial(3, 16),
    simulated.weighings(28),
    simulated.decay(np.repeat([0, 0.5, 1, 2, 4, 8.0], 4)),
]
# Treloar's puromycin data, as given by Bates and Watts (1988).
PUROMYCIN = {
    "x": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2),
    "y": np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200.0]),
}


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.name)
def test_it_loses_little_and_covers(study):
    for law in LAWS:
        figures = simulated.simulate(study, law, 4000, checked=2)
        assert figures.ratio[study.slopes].mean() <= 1.05, law
        assert figures.coverage[study.slopes].mean() >= 0.935, law
        assert figures.coverage[0] >= figures.ols_coverage[0] - 0.01, law


@pytest.mark.parametrize(("runs", "most"), [(24, 0.62), (40, 0.50)])
def test_it_gains_under_exponential_errors(runs, most):
    figures = simulated.simulate(simulated.factorial(3, runs), "exponential", 4000)
    assert figures.ratio[1:].mean() <= most


def test_sixteen_columns_of_a_hadamard_matrix_with_normal_errors():
    figures = simulated.simulate(simulated.hadamard_columns(60, 16), "normal", 2000)
    assert figures.ratio[1:].mean() <= 1.05
    assert 0.94 <= figures.coverage[1:].mean() <= 0.96


def test_the_two_estimators_agree_in_a_large_sample():
    random = np.random.default_rng(0)
    X = random.integers(0, 2, (20_000, 3))
    y = random.gamma(2, size=len(X)) - 2
    step, full = (sls.fit(X, y, estimator=name) for name in ("one-step", "minimum"))
    assert np.abs(step.theta - full.theta).max() < 0.02 * full.standard_errors.min()
    assert np.abs(step.theta - step.ols_theta).max() > 0.2 * full.standard_errors.min()
    assert_allclose(step.standard_errors, full.standard_errors, rtol=2e-3)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(12, 40), st.sampled_from([-1e6, -1, 1e-6, 3]))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_does_not_depend_on_units_coding_or_order(seed, runs, unit):
    random = np.random.default_rng(seed)
    X = random.random((runs, 3))
    y = random.exponential(size=runs) - 1
    coding = random.normal(size=(3, 3)) + 4 * np.eye(3)
    order = random.permutation(runs)
    plain = sls.fit(X, y)
    recoded = sls.fit((X @ coding)[order], unit * (y + X @ [5, 6, 7])[order])
    assert_allclose(coding @ recoded.theta / unit - [5, 6, 7], plain.theta, atol=1e-9)
    assert_allclose(coding @ recoded.covariance @ coding.T / unit**2, plain.covariance, atol=1e-9)


def test_a_nonlinear_fit_does_not_depend_on_how_its_parameters_are_written():
    plain = sls.fit(PUROMYCIN, "y", mean="a * x / (b + x)", theta={"a": 200, "b": 0.1})
    logged = sls.fit(PUROMYCIN, "y", mean="a * x / (exp(b) + x)", theta={"a": 200, "b": -2})
    assert abs(plain.theta[1] - plain.ols_theta[1]) > 0.05 * plain.standard_errors[1]
    assert_allclose([logged.theta[0], np.exp(logged.theta[1])], plain.theta, rtol=1e-7)


def test_with_very_few_runs_it_is_ols():
    found = sls.fit(simulated.with_ones(np.arange(9)), [0, 1, 2, 3, 5, 5, 6, 7.3, 8.1])
    assert_array_equal(found.theta, found.ols_theta)
    assert_array_equal(found.covariance, found.ols_covariance)


def test_the_variance_is_corrected_for_degrees_of_freedom():
    corners = np.array(list(itertools.product([-1, 1], repeat=4)))
    y = np.random.default_rng(0).normal(size=16)
    found = sls.fit(dict(zip("abcd", corners.T, strict=True)), y, mean="~ (a+b+c+d)^2")
    # The five higher interactions hold all that is left over.
    higher = [x for size in (3, 4) for x in itertools.combinations(range(4), size)]
    variance = np.mean([(corners[:, x].prod(1) @ y) ** 2 / 16 for x in higher])
    assert_allclose([found.sigma2, found.residual_sd**2], variance)
    assert f"deviation {variance**0.5:.4g} on 5 degrees of freedom" in repr(found)


def test_the_minimum_has_the_figures_of_a_stored_fit(command):
    stored = json.loads((TESTS / "stored" / "fit-2.json").read_text())["fit"]
    sheet = TESTS.parent / "docs" / "data" / "weighed.csv"
    found = json.loads(command(f'fit "{sheet.as_posix()}" --estimator minimum --json')[1])["fit"]
    for name in stored.keys() - {"names", "response", "warnings"}:
        assert_allclose(found[name], stored[name], rtol=1e-7)  # The search ends this near.


def test_the_minimum_has_the_released_figures_for_a_nonlinear_mean():
    guess = {"top": 200, "half": 0.1}
    found = sls.fit(PUROMYCIN, "y", mean="top*x/(half+x)", theta=guess, estimator="minimum")
    assert_allclose(found.theta, [215.59540104676404, 0.06821960443927776])
    assert_allclose(found.standard_errors, [6.037836428252808, 0.0073756167294855525])
    assert_allclose([found.sigma2, found.t], [86.73742803786233, 0.31337134362992297])


def test_an_unknown_estimator_is_refused():
    with pytest.raises(ValueError, match="one-step"):
        sls.fit(PUROMYCIN, "y", mean="~ x", estimator="onestep")
