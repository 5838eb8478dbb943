"""The text of a model: its columns, its gradient, and what is refused."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sls_jax as sls

FACTORS = {"r": ["01", "=B", "NA", "Æ"], "s": ["x", "y"], "a": [1, 2, 4, 5], "b": [0.5, 1, 3]}


@pytest.mark.parametrize(
    "text",
    [
        "~ r + a + r:a + I(a**2)",
        "~ 0 + r * s + b",
        "~ (r + s + a)**2 - s:a",
        "~ r:s + np.log(a) - 1",
        "~ s / b + C(a)",
        "~ I(a * b) + r:I(1 / b)",
    ],
)
def test_a_formula_has_formulaics_own_columns(text):
    runs = pd.MultiIndex.from_product(FACTORS.values(), names=FACTORS).to_frame(index=False)
    ours, theirs = sls.model(text, runs), formulaic.model_matrix(text, runs, context={"np": np})
    assert_allclose(ours.points, theirs.to_numpy(float))
    plain = [name.replace(" ", "").replace("np.", "") for name in theirs.columns]
    assert ours.names == tuple(plain)


def test_an_expression_has_its_gradient():
    text, x = "-a^2 * exp(-`rate k` * yield) + sin(pi * yield) * lambda", np.linspace(0, 2, 9)
    space = sls.model(text, {"yield": x}, theta={"a": 3, "rate k": 0.5, "lambda": 1})
    fall = np.exp(-0.5 * x)
    assert_allclose(space.points.T, [-6 * fall, 9 * x * fall, np.sin(np.pi * x)], atol=1e-15)
    assert np.array_equal(pickle.loads(pickle.dumps(space)).points, space.points)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ a + __import__('os').getcwd()", "may not hold"),
        ("~ a + I(a.real) + b", "may not hold"),
        ("~ a + b + I([a][0])", "may not hold"),
        ("~ a + b + eval(a)", 'no function "eval"'),
        ("~ a + b + I(lambda: a)", "cannot read"),
        ("~ a + lgo(b)", 'Did you mean "log"'),
        ("~ a + bb", 'Did you mean "b"'),
        ("~ a^2 + b", r"write I\(a\*\*2\)"),
        ("~ a", '"b" is not in the model'),
        ("a * b", "starts with ~"),
        ("~ a + b + I(9**9**9**9)", "not finite"),
        ("~ " + "*".join(["(a + b)"] * 30), "over 1,000 terms"),
        ("~ a + b + I(" + "(" * 190 + "a" + ")" * 190 + ")", "rank deficient"),
        ("~ a + log(a - 1) + b", "not finite at a=1, b=0.5"),
    ],
)
def test_a_text_is_checked_before_anything_runs(text, message):
    with pytest.raises(ValueError, match=message):
        sls.model(text, {"a": [1, 2, 3], "b": [0.5, 1]})


PARTS = [*"ab~+-*/:^(){},.01 2=[>'", "I(", "C(", "exp(", "**", "pow(", "Treatment(", "np.pi", "'a'"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.sampled_from(PARTS), max_size=9))
def test_any_text_gives_a_model_or_a_plain_error(parts):
    for theta in (None, {"b": 1}):
        try:
            space = sls.model(
                "~a+" + "".join(parts), pd.DataFrame({"a": [1, 2, 4, 7]}), theta=theta
            )
        except ValueError:
            continue
        assert np.isfinite(space.points).all()
