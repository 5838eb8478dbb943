"""The upper bound for factorials too large to list, checked on some that can be listed."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from sls_jax.certificates.factorial.psi_tables import max_psi_bound
from sls_jax.certificates.factorial.upper_bound import factorial_upper_bound
from sls_jax.criteria.named import checked_criterion
from sls_jax.formulas.grids import product_expansion_of
from sls_jax.spaces.interface import objective_of
from sls_jax.spaces.model import UnlistedModel

SQUARES = "~ (a + b + c + d)**2 + I(a**2) + I(b**2) + I(c**2) + I(d**2)"
CODED, REAL = dict.fromkeys("abcd", (-1, 0, 1)), dict.fromkeys("abcd", (2000, 2005, 2010, 2020))
MIXED = {"a": "uvw", "b": (1, 2, 7), "c": "xy", "d": (0.5, 1, 4, 9)}
MIXED = {name: list(levels) for name, levels in MIXED.items()}
MODELS = [
    (SQUARES, CODED),
    (SQUARES, REAL),
    ("~ (a + b + c + d)**2", CODED),
    ("~ a + b + c + d", MIXED),
    ("~ 0 + a:b + c:log(d) + b:d", MIXED),
]


def value_and_upper_bound(space, name, t):
    found = factorial_upper_bound(space, objective_of(space, checked_criterion(name)), t)
    return found.value, found.value + found.max_psi - found.bound


@pytest.mark.parametrize("name", ["D", "A", "I"])
@pytest.mark.parametrize(("text", "factors"), MODELS)
def test_the_optimum_lies_between_the_blend_and_its_upper_bound(text, factors, name):
    listed = sls.model(text, factors)
    best = sls.solve(listed, 0.6, name)
    low, high = value_and_upper_bound(UnlistedModel(listed.formula, listed.theta), name, 0.6)
    assert low <= best.value + best.gap + 1e-9 * abs(low)  # The blend's value is in plain float64.
    assert high >= best.value
    if factors is CODED or (text, name) == (MODELS[3][0], "D"):
        assert_allclose(high, best.value, rtol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_no_run_exceeds_the_bound_on_any_form(seed):
    formula = sls.model(*MODELS[seed % len(MODELS)]).formula
    axes = [factor.codes for factor in formula.factors]
    expansion = product_expansion_of(formula, axes, [np.ones(len(x)) for x in axes])
    rows = np.array([np.prod(own, 0) for own in itertools.product(*expansion.tables)])
    form = np.random.default_rng(seed).normal(size=(rows.shape[1],) * 2)
    assert max_psi_bound(expansion, form + form.T) >= 2 * ((rows @ form) * rows).sum(1).max() - 1e-9


def test_twenty_factors_need_no_list(tmp_path):
    space = sls.model("~ .", {f"f{k}": ["low", "mid", "high"] for k in range(20)})
    found = sls.plan(space, 70, 0.4)
    # With an intercept, det H is (1 - t) det G, and a factor's dummies have the determinant 1 / 27.
    best = np.log(0.6) - 20 * np.log(27)
    value = np.log(0.6) + np.linalg.slogdet(found.points.T @ found.points / 70)[1]
    assert_allclose([found.value, found.efficiency], [value, np.exp((value - best) / 41)])
    assert (space.size, found.is_lower_bound) == (3**20, False)
    assert found.efficiency > 0.93
    assert sls.plan(space, 81, 0.4, "I").efficiency > 1 - 1e-9
    sls.save(tmp_path / "sheet.csv", found)
    assert_allclose(sls.load(tmp_path / "sheet.csv").points, found.points)


def test_a_model_with_no_upper_bound_has_a_plan_and_no_efficiency():
    factors = dict.fromkeys("uvwxyz", range(20))
    space = sls.model("a * exp(-b * (u + v + w + x + y + z))", factors, theta={"a": 1, "b": 0.1})
    found = sls.plan(space, 2, 0.0)
    assert sorted(found.settings.sum(1)) == [0, 10]  # As for one factor: 0 and 1 / b.
    assert found.efficiency is None


@pytest.mark.parametrize("name", ["D", "A", "I"])
@pytest.mark.parametrize("levels", [(0, 1), (1, 2), (0, 0.5, 3), (-1, 4)])
def test_main_effects_without_an_intercept_have_a_true_upper_bound(levels, name):
    listed = sls.model("~ 0 + .", dict.fromkeys("abcdef", levels))
    best = sls.solve(listed, 0.5, name)
    _, high = value_and_upper_bound(UnlistedModel(listed.formula, listed.theta), name, 0.5)
    assert best.value <= high
    assert high == pytest.approx(best.value, rel=1e-6)


def test_23_factors_without_an_intercept_are_planned_as_the_cube_is():
    plan = sls.plan(sls.model("~ 0 + .", {f"f{k}": [0, 1] for k in range(23)}), 23, 0.5)
    assert plan.value == pytest.approx(sls.solve(sls.binary(23), 0.5).value)
    assert plan.efficiency == pytest.approx(1)
    assert not plan.is_lower_bound
