"""Names and indices decide what goes with what."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.uniform(0, 1, (40, 2)) * [1, 5], columns=["salt", "heat"])
Y = FRAME @ [3, 5] + 0.1 * RANDOM.exponential(size=40)


def test_frames_keep_their_names():
    assert sls.fit(FRAME, Y).names == sls.candidates(FRAME).names == ("salt", "heat")
    assert sls.Design(FRAME, Y).names == ("salt", "heat")
    assert sls.candidates(pd.DataFrame(FRAME.to_numpy())).names == ("x1", "x2")
    assert sls.fit(FRAME, Y, names="ab".replace("", " ").split()).names == ("a", "b")
    loads = pd.Series({"a": 1, "b": 2, "c": 3})
    assert sls.binary(3, (loads, 4)).names == ("a", "b", "c")
    assert [1, 1, 0] not in sls.binary(3, (loads, 4), names=["c", "b", "a"]).points.tolist()


def test_a_series_is_paired_by_its_index():
    expected = sls.fit(FRAME.to_numpy(), Y.to_numpy()).theta
    assert_allclose(sls.fit(FRAME, Y.sort_values()).theta, expected)
    assert_allclose(sls.fit(FRAME.sample(frac=1, random_state=0), Y).theta, expected)
    assert_allclose(sls.Design(FRAME, Y.sort_values()).weights, Y / Y.sum())
    with pytest.raises(ValueError, match="only one of them has the label 0"):
        sls.fit(FRAME, Y.set_axis(range(1, 41)))
    with pytest.raises(ValueError, match="labels repeat"):
        sls.fit(FRAME.set_axis([1, 2] * 20), Y.set_axis([2, 1] * 20))


@pytest.mark.parametrize(
    "gappy",
    [
        Y.where(Y.index != 3).sort_values(),
        Y.astype("Float64").where(Y.index != 3),
        [None if k == 3 else y for k, y in enumerate(Y)],
        np.ma.masked_where(Y.index == 3, Y),
    ],
)
def test_a_run_with_no_response_is_left_out(gappy):
    with pytest.warns(UserWarning, match="left out: row 3"):
        found = sls.fit(FRAME, gappy)
    assert_allclose(found.theta, sls.fit(FRAME.drop(3), Y.drop(3)).theta)


def test_a_bad_column_is_named():
    with pytest.raises(ValueError, match='column "who" has text'):
        sls.fit(FRAME.assign(who="JK"), Y)
    with pytest.raises(ValueError, match='row 7, column "heat"'):
        sls.candidates(FRAME.assign(heat=FRAME.heat.where(FRAME.index != 7)))


def test_columns_are_matched_by_name():
    space = sls.candidates(FRAME)
    best = sls.solve(space, 0.5, "A")
    swapped = pd.DataFrame(best.design.points, columns=FRAME.columns)[["heat", "salt"]]
    design = sls.Design(swapped, best.design.weights)
    assert sls.certify(space, design, 0.5, "A").value == best.value
    assert_allclose([sls.efficiency(design, x, 0.5, "A") for x in (space, best)], 1)
    with pytest.raises(ValueError, match=r'"time".*same names'):
        sls.certify(space, sls.Design(swapped.rename(columns={"heat": "time"}), design.weights), 0)
    named, plain = (
        sls.solve(space, 0, sls.linear(c)) for c in (pd.Series({"heat": 1, "salt": 0}), [0, 1])
    )
    assert named.value == plain.value

    pan = sls.binary(3, ([1, 2, 3], 4), names=["a", "b", "c"])
    runs = pd.DataFrame([[0, 1, 1], [1, 0, 1], [0, 0, 1]], columns=["c", "b", "a"])
    ours, theirs = (
        sls.certify(pan, sls.Design(x, [1, 2, 3]), 0) for x in (runs, runs.to_numpy()[:, ::-1])
    )
    assert ours.gap == theirs.gap


def test_factors_and_parameters_keep_their_names(tmp_path):
    guess = pd.Series({"top": 1.0, "slope": 2.0})
    model = sls.regression(lambda x, p: p[0] * x[0] + p[1] * x[1] ** 2, guess, FRAME)
    other = sls.regression(
        lambda x, p: p[0] * x[1] + p[1] * x[0] ** 2, guess, FRAME[["heat", "salt"]]
    )
    plan = sls.plan(model, 4, 0.5)
    sls.save(tmp_path / "s.csv", plan)
    assert "run,setting:salt,setting:heat,top,slope," in (tmp_path / "s.csv").read_text()
    assert_allclose(sls.efficiency(sls.load(tmp_path / "s.csv"), other, 0.5), plan.efficiency)
