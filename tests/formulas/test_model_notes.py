"""How a model's text and factors are read, and the notes on what may be a mistake."""

import datetime
import itertools
import re
from decimal import Decimal
from fractions import Fraction

import formulaic
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sls_jax as sls
from sls_jax.files.records.designs import read_model
from sls_jax.formulas.formula import describe_model

RUNS = pd.DataFrame(
    itertools.product("abc", [1, 2, 4, 5], [1, 2, 3], [1, 3, 7]), columns=["r", "x", "y", "z"]
)
RUNS = RUNS.assign(**{"a.b": RUNS.x**3, "a b": RUNS.y**2, "flow-rate": RUNS.z**2})
MIXTURE = pd.DataFrame(
    [(a / 6, b / 6, (6 - a - b) / 6) for a in range(7) for b in range(7 - a)], columns=list("abc")
)


def only_note(text, factors):
    with pytest.warns(UserWarning, match=".") as caught:
        sls.model(text, factors)
    (note,) = caught
    assert note.filename == __file__
    return str(note.message)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("~ r + x", "Levels of r: a (reference), b, c"),
        ("~ r + x", "Numbers: x (1 to 5)"),
        ("~ r + x", "Not in the model: y, z, a.b, a b, flow-rate"),
        ("~ 0 + r + C(y)", "Model: ~ 0 + r + C(y) (no intercept)"),
        ("~ 0 + r + C(y)", "Levels of r: a, b, c (no reference level)"),
        ("~ 0 + r + C(y)", "Levels of y: 1 (reference), 2, 3"),
        ("~ C(r, Treatment('c'))", "Levels of r: c (reference), a, b"),
        ("~ log(x) + y", "Parameters (3): Intercept, log(x), y"),
    ],
)
def test_the_description_is_true(text, line):
    assert line in describe_model(sls.model(text, RUNS).formula)


def test_a_long_description_is_abbreviated():
    lines = describe_model(sls.model("~ r", {"r": [f"line{k}" for k in range(200)]}).formula)
    assert lines[1].endswith("r[T.line29] and 170 more")
    assert lines[2].endswith("line7 and 192 more")


@pytest.mark.parametrize(
    "levels",
    [
        lambda: jnp.linspace(0, 1, 5),
        lambda: list(jnp.linspace(0, 1, 5)),
        lambda: [np.array(k / 4) for k in range(5)],
        lambda: [Decimal(k) / 4 for k in range(5)],
        lambda: [0, Fraction(1, 4), Decimal("0.5"), np.float32(0.75), 1],
        lambda: pd.array([0, 0.25, 0.5, 0.75, 1], "Float32"),
    ],
)
def test_numbers_of_any_type_are_numbers(levels):
    assert_array_equal(sls.model("~ x", {"x": levels()}).points, [[1, k / 4] for k in range(5)])


@pytest.mark.parametrize(
    "levels",
    [
        ["5%", "10%"],
        ["0", "5 mg", "1 g"],
        ["1 500", "2 000"],
        ["1,5", "2,5"],
        ["1/2", "1/4"],
        ["20C", "30C"],
        ["1", "2"],
        [1, 2, "3o"],
        ["<5", "10", "20"],
        ["1/2/20", "2/2/20"],
        ["5 Jan", "6 Jan"],
        [datetime.time(8), datetime.time(9)],
        pd.date_range("2020-01-01", periods=2),
        pd.to_timedelta([1, 2], "h"),
    ],
)
def test_amounts_taken_as_text_get_one_note(levels):
    for factors in ({"x": levels}, pd.DataFrame({"x": levels})):
        assert '"x" are taken as text' in only_note("~ x", factors)
        assert sls.model("~ C(x)", factors).q == len(levels)


@pytest.mark.parametrize(
    "levels",
    [
        ["A1", "A2"],
        ["1A", "1B", "2A"],
        ["01", "02"],
        ["18-25", "26-40"],
        ["placebo", "5 mg", "10 mg"],
        ["5-FU", "2,4-D"],
        ["May", "June"],
        ["-ve", "+ve"],
        ["A+", "A-"],
        ["AA", "Aa", "aa"],
        [True, False],
        pd.Categorical([1, 2, 3]),
    ],
)
def test_ordinary_levels_get_no_note(levels):
    for factors in ({"x": levels}, pd.DataFrame({"x": levels})):
        assert sls.model("~ x", factors).q == len(levels)


@pytest.mark.parametrize(
    ("typo", "usual"),
    [("Ctl", "ctl"), ("contorl", "control"), ("high_dose", "high dose"), ("cafe", "café")],
)
@pytest.mark.parametrize("text", ["~ g", "~ C(g)"])
def test_two_spellings_are_named(text, typo, usual):
    note = only_note(text, pd.DataFrame({"g": [typo, *[usual, "treated"] * 4]}))
    assert all(part in note for part in ('"g"', f'"{typo}" (1 run)', f'"{usual}" (4 runs)'))


def test_thousands_that_a_comma_has_split_are_named():
    assert "Write 1000" in only_note("~ x", {"x": ["1", "000", "2"]})


def test_spellings_that_look_the_same_are_merged_but_not_in_a_stored_model():
    levels = ["\u00e9 a", "e\u0301 a", "\u00e9\u00a0a", "\u00e9  a\u200b", "z"]
    assert sls.model("~ g", {"g": levels}).names == ("Intercept", "g[T.z]")
    assert sls.model("~ g", pd.DataFrame({"g": levels})).points[:, 1].tolist() == [0, 0, 0, 0, 1]
    stored = read_model({"text": "~ g", "factors": [{"name": "g", "levels": levels}]})
    assert stored.levels == {"g": tuple(levels)}
    assert stored.formula.factors[0].encode(levels).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("level", ["20-80", "20..80", "20 to 80", "20\u201380", "20;80", "20-80 C"])
def test_a_misspelt_range_gets_the_right_one(level):
    assert "temp=20:80" in only_note("~ temp + z", {"temp": [level], "z": [0, 1]})


def test_a_number_that_never_varies_is_named():
    assert '"x" never varies' in only_note("~ 0 + x + z", {"x": [5], "z": [0, 1]})
    with pytest.raises(ValueError, match='"x" never varies'):
        sls.model("~ x + z", {"x": [5], "z": [0, 1, 2]})


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("~ x + x*x", "I(x^2)"),
        ("~ x:x", "I(x^2)"),
        ("~ x*y*x", "I(x^2)"),
        ("~ (x - 1)^2", "I((x-1)^2)"),
        ("~ (x*y)^2", "I((x*y)^2)"),
        ("~ x/y", "I(x/y)"),
        ("~ 1/x", "I(1/x)"),
        ("~ z + x - y", "I(x-y)"),
        ("~ x - 1 * y", "removes that term"),
        ("~ -x + y", '"+ x"'),
        ("~ x + y + x", '"x" twice'),
    ],
)
def test_a_term_that_is_not_arithmetic_gets_one_note(text, cure):
    assert cure in only_note(text, RUNS)


@pytest.mark.parametrize(
    "text", ["~ (x+y)^2", "~ r/x", "~ x*y - y", "~ x - 1", "~ x + y + x*y", "~ . - r + x"]
)
def test_the_usual_formulas_get_no_note(text):
    sls.model(text, RUNS)


@pytest.mark.parametrize("runs", [MIXTURE.round(3), MIXTURE.round(2), (100 * MIXTURE).round()])
def test_a_rounded_mixture_names_the_cure(runs):
    assert '"0 +"' in only_note("~ (a + b + c)^2", runs)
    assert '"0 +"' in only_note("~ .", runs.assign(heat=20.0 + np.arange(28) % 3))
    assert "squares" in only_note("~ 0 + (a + b + c)^2 + I(a^2)", runs)
    assert sls.model("~ 0 + (a + b + c)^2", runs).q == 6
    assert sls.model("~ a * b", runs).q == 4


def test_an_exact_mixture_names_the_cure():
    with pytest.raises(ValueError, match=r'rank deficient.*"0 \+"'):
        sls.model("~ (a + b + c)^2", MIXTURE)


@given(st.integers(0, 10**6), st.integers(8, 30), st.floats(0, 1000))
def test_independent_factors_are_no_mixture(seed, count, offset):
    runs = offset + np.random.default_rng(seed).random((count, 3))
    sls.model("~ a + b + c", pd.DataFrame(runs, columns=list("abc")))


@pytest.mark.parametrize(
    ("text", "theirs"),
    [
        ("~ C(r, Treatment('b')) * x", "~ C(r, Treatment('b')) * x"),
        ('~ C(r, Treatment(reference="c"))', "~ C(r, Treatment('c'))"),
        ("~ C(r, contr.treatment(base='b'))", "~ C(r, Treatment('b'))"),
        ("~ relevel(factor(r), ref='b')", "~ C(r, Treatment('b'))"),
        ("~ C(x, Treatment(4))", "~ C(x, Treatment(4))"),
        ("~ factor(x) + as.factor(y)", "~ C(x) + C(y)"),
        ("~ np.sin(np.pi * x / 7) + I(np.e^y)", "~ np.sin(np.pi * x / 7) + np.exp(y)"),
        ("~ (x + y + z)^10", "~ (x + y + z)**3"),
        ('~ Q("a b") + a.b', "~ I(y**2) + I(x**3)"),
        ("~ r + x %in% r", "~ r + x:r"),
        ("~ pow(x, 2) + np.power(y, 3)", "~ I(x**2) + I(y**3)"),
    ],
)
def test_other_spellings_have_formulaics_columns(text, theirs):
    expected = formulaic.model_matrix(theirs, RUNS).to_numpy(float)
    assert_allclose(sls.model(text, RUNS).points, expected)


def test_every_interaction_of_eight_factors():
    space = sls.model("~ .^8", dict.fromkeys("abcdefgh", (-1, 1)))
    assert_array_equal(space.points.T @ space.points, 256 * np.eye(256))


def test_an_equation_names_its_response():
    space = sls.model("y = a * pow(x, 2)", RUNS, theta={"a": 1})
    assert space.formula.text.response == "y"
    assert_allclose(space.points[:, 0], RUNS.x**2)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("~ poly(x, 3)", "x + I(x^2) + I(x^3)"),
        ("~ bs(x, df=4)", "I(max(x - 5, 0)^3)"),
        ("~ scale(x)", "I((x - 50) / 10)"),
        ("~ C(r, Sum)", "Treatment('b')"),
        ("~ C(r, Treatment('q'))", 'not a level of "r"'),
        ("~ x + (1 | r)", "C(block)"),
        ("~ x\u00b2", "I(x^2)"),
        ("~ 2x", "I(2 * x)"),
        ("~ log(x, 2)", "log(x) / log(b)"),
        ("~ (0) / x", '"0 +"'),
        ("~ (x + y", "1 opening and 0 closing"),
        ("~ a b", "`a b`"),
        ("~ flow-rate", "`flow-rate`"),
        ("log(y) ~ x", "a column of its own"),
        ("k * (x > 2)", "max(x - x0, 0)"),
        ("k * e^x", "exp(x)"),
        ("k(x + 1)", "k * (x+1)"),
        ("kx", "k * x"),
        ("k[r] * x", "differs by group"),
        ("k * I(x^2)", "leave out the I"),
        ("f(x) = k * x", "Write f alone"),
    ],
)
def test_a_refusal_gives_the_way_to_write_it(text, cure):
    with pytest.raises(ValueError, match=re.escape(cure)) as caught:
        sls.model(text, RUNS, theta=None if "~" in text else {"k": 1})
    assert "`" in cure or "backticks" not in str(caught.value)


def test_a_number_between_levels_is_not_taken_for_the_reference():
    space = sls.model("~ C(x)", {"x": [0, 1 / 3, 1]})
    assert sls.certify(space, {"x": [0, 0.333333333333333, 1]}, 0).gap < 1e-10
    with pytest.raises(ValueError, match=r"0\.5 is not a level of C\(x\)"):
        sls.certify(space, {"x": [0.5, 1 / 3, 1]}, 0)


def test_polars_works_as_pandas_does():
    pl = pytest.importorskip("polars")
    columns = {"r": list("bacbac"), "x": [1, 2, 4, 8, 5, 7]}
    ours, theirs = pl.DataFrame(columns), pd.DataFrame(columns)
    space = sls.model("~ r + x", ours)
    assert_array_equal(space.points, sls.model("~ r + x", theirs).points)
    assert sls.certify(space, ours, 0.5).gap == sls.certify(space, theirs, 0.5).gap
    plans = [sls.plan(space, 2, 0.5, done=done) for done in (ours, theirs)]
    assert_array_equal(plans[0].points, plans[1].points)
    ordered = pl.Series(["b", "a"], dtype=pl.Enum(["b", "c", "a"]))
    assert sls.model("~ r", {"r": ordered}).names == ("Intercept", "r[T.a]")

    numbers = pl.DataFrame({"one": [1, 1, 1], "x": [0.0, 1, 2]})
    line = sls.candidates(numbers)
    assert line.names == ("one", "x")
    assert sls.certify(line, sls.Design(numbers[[0, 2]].select("x", "one"), [1, 1]), 0).gap < 1e-10
    assert sls.candidates(pl.DataFrame(np.eye(2))).names == ("x1", "x2")
    with pytest.raises(ValueError, match='column "r" has text'):
        sls.candidates(ours)
