"""Models in words: their factors, and designs on intervals."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from oracles import equations
from sls_jax.solvers import checkpoint

UNIT = sls.interval(-1, 1)
RATE = "top * dose / (half + dose)"


def rate(half=25, most=150):
    return sls.model(RATE, {"dose": sls.interval(0, most)}, theta={"top": 0.467, "half": half})


def polynomial(degree, factor=UNIT):
    return sls.model("~" + "+".join(f"I(x^{k + 1})" for k in range(degree)), {"x": factor})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sls.interval(1, 1), "empty"),
        (lambda: sls.model(RATE, {"dose": [1, 2]}, theta={"top": 1, "hlaf": 2}), "hlaf"),
        (lambda: sls.model(RATE, {"dose": [1, 2]}, theta=[1, 2]), "must name"),
        (lambda: sls.model(RATE, {"dose": ["a", "b"]}, theta={"top": 1, "half": 2}), "text"),
        (lambda: sls.model("~ r", pd.DataFrame({"r": ["a", None, "b"]})), "keep_default_na"),
        (
            lambda: sls.solve(sls.model("~ .", {f"f{k}": range(5) for k in range(20)}), 0),
            "can be listed",
        ),
        (lambda: sls.solve(sls.model("~ I(1 / (x - 0.33337))", {"x": UNIT}), 0), "near x=0.33337"),
        (lambda: sls.solve(rate(), 0, accelerate=True), "give that factor a grid"),
    ],
)
def test_bad_factors_and_guesses(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_table_of_allowed_runs_covers_a_mixture():
    """Kiefer (1961): the {3, 2} lattice is D-optimal for Scheffe's quadratic."""
    runs = [(a / 6, b / 6, (6 - a - b) / 6) for a in range(7) for b in range(7 - a)]
    space = sls.model("~ 0 + (a + b + c)^2", pd.DataFrame(runs, columns=list("abc")))
    frame = sls.solve(space, 0).to_frame()
    assert list(frame) == ["a", "b", "c", "weight"]
    assert np.isin(frame[["a", "b", "c"]], [0, 0.5, 1]).all()
    assert_allclose(frame.weight, np.full(6, 1 / 6))


def test_levels_are_matched_by_their_text():
    one, other = (sls.model("~ 0 + r", {"r": x}) for x in (["01", "NA", "1"], ["1", "01", "NA"]))
    done = {"done": pd.DataFrame({"r": ["NA", "NA", "NA", "1"]}), "share": 0.5}
    found = sls.solve(one, 0, **done)
    assert found.to_frame().r.tolist() == ["01", "1"]
    assert sls.certify(other, found, 0).gap < 1e-9
    assert "intercept" in repr(sls.solve(sls.model("~ r", {"r": ["a", "b"]}), 0.5))


@pytest.mark.parametrize("degree", [3, 6])
def test_a_polynomials_points_are_the_peaks_of_legendres(degree):
    """Guest (1958), and Hoel (1958)."""
    found = sls.solve(polynomial(degree), 0.5)
    inner = np.polynomial.Legendre.basis(degree).deriv().roots()
    assert (found.converged, found.certificate) == (True, "search")
    assert_allclose(found.design.settings, [-1, *inner, 1], atol=1e-8)


def test_the_same_in_years():
    found = sls.solve(polynomial(3, sls.interval(1990, 2020)), 0.5)
    assert found.converged
    assert_allclose(
        found.design.settings, 2005 + 15 * np.array([-1, -(0.2**0.5), 0.2**0.5, 1]), 1e-8
    )


def test_published_nonlinear_designs():
    """Lei He, OptimalDesign-AC-SLSE; and Atkinson, Chaloner, Herzberg and Juritz (1993)."""
    x = 2.5 / 0.367
    found = sls.solve(rate(), 0.7, sls.linear([x / (25 + x), -0.467 * x / (25 + x) ** 2]))
    assert_allclose(found.design.settings, [0, 18.75, 150], 1e-7)
    assert_allclose(found.design.weights, [0.16661, 0.71429, 0.11910], atol=1e-5)
    assert_allclose(sls.solve(rate(0.01, 1e4), 0).design.settings, [100 / 10000.02, 1e4], 1e-7)
    a, b, c = 0.05884, 4.298, 21.8
    space = sls.model(
        "c * (exp(-a * hours) - exp(-b * hours))",
        {"hours": sls.interval(0, 48)},
        theta={"a": a, "b": b, "c": c},
    )
    assert_allclose(sls.solve(space, 0).design.settings, [0.229, 1.389, 18.42], 2e-3)
    area = sls.solve(space, 0, sls.linear([-c / a**2, c / b**2, 1 / a - 1 / b]))
    assert area.converged  # With two points for three parameters.
    assert_allclose(area.design.settings, [0.2327, 17.63], 3e-4)
    assert_allclose(area.design.weights, [0.0135, 0.9865], atol=1e-4)


@pytest.mark.parametrize(
    ("degree", "criterion", "places"),
    [(4, sls.subset(3), [-1, -0.5, 0.5, 1]), (3, sls.linear(0.3137 ** np.arange(4)), [0.3137])],
)
def test_a_singular_optimum_has_no_clusters(degree, criterion, places):
    found = sls.solve(polynomial(degree), 0, criterion)
    assert found.converged
    assert_allclose(found.design.settings, places, atol=1e-6)


def test_five_factors():
    """Russell, Woods, Lewis and Eccleston (2009), for a Poisson model: a corner, and 2 / |b|."""
    slopes = dict(zip("vwxyz", [1, 1.3, 0.7, 2.1, 0.9], strict=True))
    text = "exp((b0 - " + " - ".join(f"b{x} * {x}" for x in slopes) + ") / 2)"
    theta = {"b0": 0} | {f"b{x}": slope for x, slope in slopes.items()}
    found = sls.solve(sls.model(text, dict.fromkeys(slopes, sls.interval(0, 5)), theta=theta), 0)
    expected = np.vstack([np.zeros(5), np.diag([2 / slope for slope in slopes.values()])[::-1]])
    assert_allclose(found.design.settings, expected, atol=1e-7)


def test_a_cubic_on_the_square():
    """Farrell, Kiefer and Walbran (1967)."""
    text = "~ a * b + I(a^2) * b + I(b^2) * a + I(a^3) + I(b^3)"
    found = sls.solve(sls.model(text, {"a": UNIT, "b": UNIT}), 0)
    assert found.design.length == 16
    assert_allclose(np.unique(abs(found.design.settings).round(6)), [0.3588, 0.48, 1], atol=2e-4)


def test_i_averages_over_the_interval_itself():
    """Studden (1977): a quarter, a half and a quarter, with a mean variance of 32 / 15."""
    found = sls.solve(polynomial(2), 0, "I")
    assert_allclose([*found.design.weights, -found.value], [0.25, 0.5, 0.25, 32 / 15])


@pytest.mark.parametrize("name", ["D", "A"])
def test_a_gap_on_an_interval_holds_on_a_fine_grid(name):
    x = np.linspace(0, 150, 300_001)
    X = np.column_stack([x / (25 + x), -0.467 * x / (25 + x) ** 2])
    rough = sls.plan(sls.model(RATE, {"dose": [5, 140]}, theta={"top": 1, "half": 9}), 5, 0.9)
    for design in (sls.solve(rate(), 0.9, name).design, rate().validate_design(rough.design)):
        found, (value, gap, bound) = (
            sls.certify(rate(), design, 0.9, name),
            equations.certificate(X, design, 0.9, name),
        )
        assert found.value == pytest.approx(value, rel=1e-10)
        assert found.gap == pytest.approx(gap, abs=1e-8 * (bound + gap))


@pytest.mark.parametrize("goal", [sls.maximin, sls.bayesian])
def test_several_guesses_on_an_interval(goal, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: True)
    options, halves = {"done": {"dose": [7, 3000]}, "share": 0.1}, (100, 2000)
    found = goal(
        [rate(x, 2000) for x in halves], [0, 0.8], checkpoint=tmp_path / "saved", **options
    )
    doses = {"dose": np.union1d(np.linspace(0, 2000, 4001), found.design.settings)}
    grids = [sls.model(RATE, doses, theta={"top": 0.467, "half": x}) for x in halves]
    assert (found.converged, found.certificate) == (True, "search")
    assert found.value == pytest.approx(goal(grids, [0, 0.8], **options).value, abs=1e-6)
    assert np.diff(found.design.settings).min() > 20


def test_a_solve_on_an_interval_resumes(tmp_path):
    with pytest.warns(sls.ConvergenceWarning):
        sls.solve(rate(), 0.9, checkpoint=tmp_path / "saved", time_limit=1e-9)
    found = sls.solve(rate(), 0.9, checkpoint=tmp_path / "saved")
    assert_allclose(found.design.settings, [0, 18.75, 150], 1e-7)


def test_a_users_own_runs_are_read_as_settings():
    runs = pd.DataFrame({"dose": [18.75, 150]})
    for design in (runs, sls.Design(runs, [1, 1]), sls.Design(runs.to_numpy(), [1, 1])):
        assert sls.certify(rate(), design, 0.5).gap < 1e-10
    assert sls.model("~ dose", runs.assign(remark=["cloudy", None])).factor_names == ["dose"]


def test_guesses_must_list_their_parameters_alike():
    other = sls.model(RATE, {"dose": sls.interval(0, 150)}, theta={"half": 60, "top": 1})
    with pytest.raises(ValueError, match="same order"):
        sls.bayesian([rate(), other], 0, sls.linear([1, 0]))


def test_a_plan_is_rounded_and_evaluated_as_printed():
    found = sls.plan(rate(), 24, 0.5)
    doses, counts = np.unique(found.to_frame().dose, return_counts=True)
    assert (doses[0] in (18.7, 18.8), doses[1], counts.tolist()) == (True, 150, [12, 12])

    def value(x):
        X = np.column_stack([x / (25 + x), -0.467 * x / (25 + x) ** 2])
        return equations.parts(X, np.full(2, 0.5), 0.5, "D")[0]

    expected = np.exp((value(doses) - value(np.array([18.75, 150]))) / 2)
    assert found.efficiency == pytest.approx(expected, rel=1e-11)


def test_the_core_does_without_the_extra():
    code = """
import sys
sys.modules.update(pandas=None, formulaic=None, openpyxl=None)
import sls_jax as sls
plan = sls.plan(sls.binary(3), 6, 0.5)
formula, workbook = lambda: sls.model("~ a", {"a": [1, 2]}), lambda: sls.save("s.xlsx", plan)
for call in (plan.to_frame, formula, workbook):
    try:
        call()
    except ValueError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.count('pip install ".[tables]"') == 3, done.stderr
