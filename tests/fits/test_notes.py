"""What a fit shows of its model and its data, in Python and from the command."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import sls_jax as sls

NOISE = np.random.default_rng(0).normal(size=60)
CALIBRATION = np.repeat([1, 2, 5, 10, 20, 50, 100.0], 3)
MIXTURES = np.array([*np.eye(3), *(1 - np.eye(3)) / 2, [0.333] * 3, *(0.167 + np.eye(3) / 2)] * 2)


def line(x):
    return np.column_stack([np.ones(len(x)), x])


def notes_of(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sls.fit(*arguments, **options)
    return [str(warning.message) for warning in caught]


def write(**columns):
    pd.DataFrame(columns).to_csv("runs.csv", index=False)


@pytest.mark.parametrize(
    ("rows", "factor", "words"),
    [
        ([17], 10, "row 17 is an outlier"),
        ([17], 0.1, "row 17 is an outlier"),
        ([3, 17, 40], 10, "rows 3, 17, 40 are outliers"),
    ],
)
def test_misplaced_decimals_are_named_and_do_not_mask_each_other(rows, factor, words):
    y = 20 + NOISE
    y[rows] *= factor
    (note,) = notes_of(np.ones((60, 1)), y)
    assert words in note


@pytest.mark.parametrize("rows", [[5], [5, 11]])
def test_a_mistyped_setting_is_named_though_the_fit_passes_through_it(rows):
    x = np.resize([20, 50, 80.0], 24)
    y = 5 + 0.2 * x + NOISE[:24]
    x[rows] = 800
    (note,) = notes_of(line(x), y)
    assert f"{', '.join(map(str, rows))} {'is an' if len(rows) == 1 else 'are'} outlier" in note


def test_an_outlier_from_a_curve_is_named_by_its_label():
    x = np.repeat(np.geomspace(10, 100, 6), 3)
    frame = pd.DataFrame({"x": x, "y": 50 * x / (20 + x) + NOISE[:18]}, index=range(101, 119))
    model = {"mean": "top * x / (half + x)", "theta": {"top": 40, "half": 10}}
    frame.loc[116, "y"] /= 10
    (note,) = notes_of(frame, "y", **model)
    assert note.startswith("row 116 is an outlier")
    frame.loc[116, "y"] *= 100
    with pytest.raises(ValueError, match=r"^row 116 is an outlier.*do not determine"):
        sls.fit(frame, "y", **model)


@pytest.mark.parametrize("code", [-999_999, 9.9e37])
def test_a_response_so_extreme_that_there_is_no_fit_is_named(code):
    with pytest.raises(ValueError, match=r"^row 59 is an outlier.* predict 20\.0"):
        sls.fit(np.ones((60, 1)), [*20 + NOISE[:59], code])


def test_the_command_names_the_row_of_the_file_and_blames_nothing_else(command):
    y = (20 + NOISE).round(2)
    y[2] = np.nan
    y[17] *= 10
    write(x=np.arange(60), y=y)
    status, _, errors = command("fit runs.csv --model y~x")
    gap, outlier = errors.splitlines()
    assert status == 0
    assert "row 4" in gap
    assert outlier.startswith("note: row 19 is an outlier")


@pytest.mark.parametrize("unit", [0.1, 0.5, 20])
def test_one_step_of_a_coarse_scale_is_no_outlier(unit):
    steps = np.array([11] * 12 + [10, 12])
    assert not notes_of(np.ones((14, 1)), unit * steps)
    steps[0] = 110
    assert "row 0 is an outlier" in notes_of(np.ones((14, 1)), unit * steps)[0]


def test_uneven_spread_is_seen_in_replicates():
    random = np.random.default_rng(0)
    samples = CALIBRATION * (1 + 0.05 * random.normal(size=(100, 21)))
    notes = [" ".join(notes_of(line(CALIBRATION), y)) for y in samples]
    assert sum("spread of the errors is not constant" in note for note in notes) >= 85
    assert sum("outlier" in note for note in notes) <= 5


def test_even_spread_in_replicates_rarely_warns():
    samples = CALIBRATION + np.random.default_rng(0).exponential(size=(300, 21))
    assert sum(bool(notes_of(line(CALIBRATION), y)) for y in samples) <= 6


def test_one_wide_group_is_named():
    X = np.repeat(np.eye(4), 6, axis=0)
    (note,) = notes_of(X, 10 + X @ [1, 1, 1, 30] * NOISE[:24])
    assert "in rows 18, 19, 20, 21, 22, 23, and of" in note


def test_a_clean_fit_shows_its_model_and_has_no_notes(command):
    write(resin=["epoxy", "acrylic"] * 6, heat=np.arange(12), y=NOISE[:12])
    status, out, errors = command("fit runs.csv --model y~resin+heat --out fit.csv")
    assert (status, errors) == (0, "")
    assert "Numbers: heat (0 to 11)\nLevels of resin: acrylic (reference), epoxy" in out
    saved = sls.load(Path("fit.csv"))
    assert (saved.estimator, saved.degrees_of_freedom) == ("one-step", 9)
    assert f"deviation {saved.residual_sd:.4g} on 9 degrees of freedom" in out


def test_a_table_without_a_model_shows_that_it_has_no_intercept(command):
    write(x=np.arange(12), y=np.arange(12) + NOISE[:12])
    _, out, errors = command("fit runs.csv")
    assert "Model: y = b1 * x, with no intercept" in out
    assert errors.count("through the origin") == 1


@pytest.mark.parametrize("option", ['--model "~ (a+b+c)^2"', ""])
def test_a_rounded_mixture_with_an_intercept_gets_one_note(option, command):
    a, b, c = MIXTURES.T
    write(one=1, a=a, b=b, c=c, y=MIXTURES @ [10, 20, 30] + NOISE[:20])
    assert command(f"fit runs.csv {option}")[2].count('"0 +"') == 1


def test_powers_of_one_factor_are_no_mixture():
    x = np.linspace(20, 22, 20)
    assert not notes_of(x[:, None] ** [0, 1, 2], x + NOISE[:20])


def test_series_are_paired_by_their_index():
    frame = pd.DataFrame({"x": np.arange(20.0), "y": NOISE[:20] - 2 * np.arange(20)})
    expected = np.polyfit(frame.x, frame.y, 1)[::-1]
    y = frame.y.sort_values()
    assert_allclose(sls.fit({"x": frame.x}, y, mean="~ x").ols_theta, expected)
    assert_allclose(sls.fit({"y": y, "x": frame.x}, "y", mean="~ x").ols_theta, expected)
    with pytest.warns(UserWarning, match="paired by position"):
        found = sls.fit({"x": frame.x}, frame.y.set_axis(range(1, 21)), mean="~ x")
    assert_allclose(found.ols_theta, expected)


def test_a_polars_frame_is_read_as_a_dict_is():
    columns = {"x": list(range(20)), "g": ["a", "b"] * 10, "y": [*NOISE[:19].tolist(), None]}
    with pytest.warns(UserWarning, match="row 19"):
        found, expected = (sls.fit(X, "y", mean="~ .") for X in (pl.DataFrame(columns), columns))
    assert repr(found) == repr(expected)


def test_a_hill_slope_passes_below_one_with_a_dose_of_zero(command):
    y = [100.4, 96.8, 89.5, 80.6, 68.1, 52.2, 36.5, 23.7, 15.6, 7.6]
    write(dose=[0, 0.01, 0.1, 0.3, 1, 3, 10, 30, 100, 1000], y=y)
    model = "--model bottom+(top-bottom)/(1+(dose/ec50)^hill)"
    command(f"fit runs.csv {model} --theta bottom=0,top=100,ec50=1,hill=1 --out fit.json")
    assert_allclose(sls.load("fit.json").ols_theta, [4.758, 100.219, 3.0209, 0.5961], rtol=1e-4)


def test_a_root_above_a_threshold(command):
    def mean(x, y0, k, x0):
        return y0 + np.sqrt(k * np.maximum(x - x0, 0))

    x = np.repeat(np.arange(11.0), 2)
    y = mean(x, 2, 3, 3.4) + 0.05 * NOISE[:22]
    write(x=x, y=y)
    command("fit runs.csv --model y0+sqrt(k*max(x-x0,0)) --theta y0=1,k=1,x0=3 --out fit.json")
    expected = curve_fit(mean, x, y, [2, 3, 3.4])[0]
    assert_allclose(sls.load("fit.json").ols_theta, expected, rtol=1e-6)


def test_a_slight_change_of_spread_is_seen_in_a_large_sample():
    group = np.repeat([0, 1], 500)
    errors = np.random.default_rng(0).exponential(size=1000) - 1
    assert notes_of(line(group), 10 + errors) == []
    (note,) = notes_of(line(group), 10 + errors * (1 + group / 2))
    assert "not constant" in note
    assert "rows 500, 501" in note


def test_a_far_lower_minimum_is_named():
    x = np.arange(0, 60, 3.0)
    y = 5 + np.cos(2 * np.pi * x / 24) + 0.3 * NOISE[:20]
    wave = "a*sin(2*pi*x/T+p)+c"
    (note,) = notes_of({"x": x}, y, mean=wave, theta={"a": 1, "T": 12, "p": 0, "c": 5})
    assert "another start finds" in note
    assert notes_of({"x": x}, y, mean=wave, theta={"a": 1, "T": 24, "p": 1, "c": 5}) == []


def test_a_guess_in_the_wrong_units_is_blamed():
    x = np.arange(16) * 4000.0
    y = 1e5 * np.exp(-5e-5 * x) + 1e5 + 100 * NOISE[:16]
    with pytest.raises(ValueError, match=r'does not change with "k".*nearer guess'):
        sls.fit({"x": x}, y, mean="a*exp(-k*x)+c", theta={"a": 1, "k": 1, "c": 1})


def test_the_response_is_no_term():
    with pytest.raises(ValueError, match="both sides"):
        sls.fit({"x": np.arange(60), "y": NOISE}, "y", mean="y ~ x + y")
