"""Run sheets after ordinary handling: pasted together, with columns moved, or mistyped."""

import io
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sls_jax as sls
from sls_jax.cli.main import run_command
from sls_jax.files import saving
from sls_jax.files.table_reader import parse_table
from sls_jax.files.tables import format_column

EFFECTS = {"a": 10, "b": 20, "c": 30, "temp": 0.5, "pH": 3}
RANGES = {"temp": [20, 50, 80], "pH": [4, 9]}
OBJECTS = ("a b c", "c a b")
FACTORS = ("temp pH", "pH temp")


@cache
def planned(order, seed):
    names = order.split()
    if "a" in names:
        space = sls.binary(3, names=names)
    else:
        space = sls.model("~ temp + pH", {name: RANGES[name] for name in names})
    return saving.result_bytes(sls.plan(space, 12, 0.5, seed=seed), ".csv")


def sheet(order, seed=0, is_old=False):
    """A filled-in sheet. An old one does not record the settings of each row."""
    frame = pd.read_csv(io.BytesIO(planned(order, seed)))
    means = sum(frame[name] * EFFECTS[name] for name in order.split())
    frame["response"] = (means + np.random.default_rng(seed).normal(0, 0.01, 12)).round(4)
    if is_old:
        known = format_column.read_tags(frame.format, "")
        frame["format"] = format_column.tag_columns(
            format_column.SHEET_FORMAT, 12, known.metadata[0], known.problem
        )["format"]
    return frame


def pasted(first, second, header=False):
    return first.to_csv(index=False) + second.to_csv(index=False, header=header)


@pytest.fixture
def fit(command):
    """Fit a sheet, check the true effects, and give the notes on the file."""

    def call(content, options="", is_right=True):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        Path("s.csv").write_text(text)
        status, out, err = command(f"fit s.csv --json {options}")
        if status:
            raise ValueError(err)
        record = json.loads(out)["fit"]
        for name, value in zip(record["names"], record["ols_theta"], strict=True):
            assert not is_right or value == pytest.approx(EFFECTS.get(name, 0), abs=0.05)
        return [line for line in err.splitlines() if "s.csv" in line]

    return call


@pytest.mark.parametrize("orders", [OBJECTS, FACTORS])
@pytest.mark.parametrize("is_old", [False, True])
def test_clean_sheets_give_no_note(fit, orders, is_old):
    first, second = (sheet(orders[0], seed, is_old) for seed in (0, 1))
    for content in (first, first.sort_values("response"), pasted(first, second, header=True)):
        assert fit(content) == []


@pytest.mark.parametrize("orders", [OBJECTS, FACTORS])
@pytest.mark.parametrize("header", [False, True])
def test_pasted_sheets_are_lined_up(fit, orders, header):
    first, second = sheet(orders[0]), sheet(orders[1], 1)
    (note,) = fit(pasted(first, second, header))
    assert "order" in note
    assert fit(pd.concat([first, second])) == []
    if orders == FACTORS:
        fit(pasted(first, second, header), "--model ~pH+temp")


def test_old_sheets_are_lined_up_where_their_values_or_a_header_show_how(fit):
    fit(pasted(sheet(FACTORS[0], 0, True), sheet(FACTORS[1], 1, True)))
    first, second = sheet(OBJECTS[0], 0, True), sheet(OBJECTS[1], 1, True)
    fit(pasted(first, second, header=True))
    with pytest.raises(ValueError, match="cannot tell how to line up rows 14, 15"):
        fit(pasted(first, second))


def test_every_reader_lines_up_pasted_sheets(command):
    first, second = sheet(OBJECTS[0]), sheet(OBJECTS[1], 1)
    Path("s.csv").write_text(pasted(first, second))
    expected = pd.concat([first, second])[["a", "b", "c"]].to_numpy().tolist()
    with pytest.warns(UserWarning, match="different orders"):
        assert sls.load("s.csv").points.tolist() == expected
    assert command("plan --names a,b,c --done s.csv --runs 3 --out more.csv")[0] == 0
    assert pd.read_csv("more.csv")[["a", "b", "c"]][:24].to_numpy().tolist() == expected


@settings(max_examples=25)
@given(st.permutations("abc"), st.permutations(range(24)), st.booleans())
def test_any_order_of_columns_and_rows_is_read_rightly(order, rows, is_matched):
    first, second = sheet("a b c"), sheet(" ".join(order), 1)
    second = second[first.columns] if is_matched else second
    header, *lines = pasted(first, second).splitlines()
    table = parse_table("\n".join([header, *(lines[k] for k in rows)]).encode(), "s", None, None)
    values = table.numbers([1, 2, 3, 4])
    assert values[:, :3] @ [10, 20, 30] == pytest.approx(values[:, 3], abs=0.1)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("names", [("pH (meter)", "temp (C)"), ("acidity", "T"), ("pH_read", "T")])
def test_moved_and_renamed_columns_are_found(fit, names, is_old):
    frame = sheet("temp pH", 0, is_old)[["run", "pH", "temp", "response", "format"]]
    frame = frame.set_axis(["run", *names, "response", "format"], axis=1)
    for options in ("", "--model ~temp+pH"):
        (note,) = fit(frame, options)
        assert f'"{names[1]}" for "temp", "{names[0]}" for "pH"' in note


def test_renamed_objects_are_found_by_their_planned_values(command):
    frame = sheet("a b c")[["run", "c", "a", "b", "response", "format"]]
    frame.rename(columns={"a": "tin", "b": "zinc", "c": "lead"}).to_csv("s.csv", index=False)
    found = json.loads(command("fit s.csv --json")[1])["fit"]
    assert found["names"] == ["tin", "zinc", "lead"]
    assert found["theta"] == pytest.approx([10, 20, 30], abs=0.05)


def test_an_added_column_does_not_pass_for_a_factor(fit):
    frame = sheet("temp pH").assign(**{"room temp": 21})
    assert '"T" for "temp"' in fit(frame.rename(columns={"temp": "T"}))[0]
    with pytest.raises(ValueError, match='the factor "temp"'):
        fit(frame.drop(columns="temp"))


@pytest.mark.parametrize(
    ("order", "is_old", "pair"),
    [
        ("temp pH", False, ("temp", "pH")),
        ("temp pH", True, ("temp", "pH")),
        ("temp pH", False, ("pH", "response")),
        ("a b c", False, ("a", "c")),
    ],
)
def test_swapped_headings_are_refused(fit, order, is_old, pair):
    swap = dict([pair, pair[::-1]])
    frame = sheet(order, 0, is_old)
    with pytest.raises(ValueError, match="under the wrong headings"):
        fit(frame.rename(columns=swap))
    with pytest.raises(ValueError, match="under the wrong headings"):
        sls.load("s.csv")
    with pytest.raises(ValueError, match=r"under the wrong headings, in rows 1[4-9]"):
        fit(pasted(frame, sheet(order, 1, is_old).rename(columns=swap)[frame.columns]))


def test_honest_changes_to_a_sheet_are_no_muddle(fit):
    frame = sheet("a b c")
    row = frame.index[frame.a != frame.b][0]
    frame.loc[row, ["a", "b"]] = frame.loc[row, ["b", "a"]].to_numpy()
    assert fit(frame, is_right=False) == []
    frame = sheet("temp pH")
    assert fit(frame.assign(temp=frame.temp + 0.3), is_right=False) == []
    sorted_without_format = frame.sort_values("response").assign(format=list(frame.format))
    assert fit(sorted_without_format) == []


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize(
    ("order", "name", "value", "planned_range"),
    [
        ("temp pH", "temp", 800, "20 to 80"),
        ("temp pH", "pH", 0.9, "4 to 9"),
        ("a b c", "b", 11, "0 to 1"),
    ],
)
def test_a_setting_outside_the_plan_is_named(
    fit, command, is_old, order, name, value, planned_range
):
    frame = sheet(order, 0, is_old).astype({name: object})
    frame.loc[3, name] = value
    message = f'row 5 has {value} for "{name}", where {planned_range} was planned'
    (note,) = fit(frame, is_right=False)
    assert message in note
    for line in ("certify s.csv", "plan --runs 3 --done s.csv"):
        assert command(line)[2].count(message) == 1
    with pytest.warns(UserWarning, match=message):
        sls.load("s.csv")


def test_a_misplaced_decimal_within_the_range_is_named(command):
    command("plan --model ~x --factor x=0,100 --runs 6 --t 0 --out s.csv")
    frame = pd.read_csv("s.csv")
    row = frame.x.argmax()
    frame.loc[row, "x"] = 10
    frame.to_csv("s.csv", index=False)
    assert f'row {row + 2} has 10 for "x", where 100 was planned' in command("certify s.csv")[2]


def test_a_table_of_prior_runs_may_lie_a_little_outside(command):
    line = "plan --model ~x --factor x=20,80 --runs 4 --t 0 --done pilot.csv"
    for value, is_noted in ((120, False), (800, True)):
        Path("pilot.csv").write_text(f"x,y\n20,1\n{value},2\n")
        assert (f"row 3 has {value}" in command(line)[2]) == is_noted


@pytest.mark.parametrize("order", ["a b c", "temp pH"])
def test_rows_pasted_twice_and_rows_of_totals(fit, order):
    frame = sheet(order)
    twice = pd.concat([frame, frame[2:4]])
    for content in (twice, twice.drop(columns="format")):
        assert "rows 14, 15 as in rows 4, 5" in fit(content)[0]
    totals = frame[[*order.split(), "response"]].sum().to_frame().T
    for extra in ({"run": "total"}, {"run": "Summe"}, {"notes": "SD"}, {}):
        with pytest.raises(ValueError, match=r"row 14 .* not a run"):
            fit(pd.concat([frame, totals.assign(**extra)]))
    with pytest.raises(ValueError, match='row 7 is a "Mean" row'):
        fit(pd.concat([frame[:5], totals.assign(run="Mean"), frame[5:]]))


def test_two_sheets_may_agree_in_a_run_by_chance(fit):
    first = sheet("a b c")
    second = first.assign(response=first.response + 0.001 * (first.run % 5))
    assert fit(pasted(first, second)) == []
    assert "rows 26, 27, 28 as in" in fit(pd.concat([first, second, second[:3]]))[0]


def test_a_sheet_that_is_pasted_without_its_format_is_noted(fit):
    first = sheet("a b c")
    second = sheet("c a b", 1).drop(columns="format")
    (note,) = fit(pasted(first, second), is_right=False)
    assert 'read in the order "a", "b", "c"' in note
    assert fit(pd.concat([first, second.assign(run=second.run + 12)])) == []


@pytest.mark.parametrize("order", ["a b c", "temp pH"])
@pytest.mark.parametrize("column", ["run", "notes"])
def test_a_remark_under_the_runs_is_no_run(fit, command, order, column):
    assert fit(pd.concat([sheet(order), pd.DataFrame({column: ["new buffer"]})])) == []
    status, out, err = command("plan --done s.csv --runs 3")
    assert status == 0
    assert "after 12" in out
    assert "the text in row 14" in err


def test_a_model_given_again_keeps_the_planned_reference(command):
    factors = "--factor drug=placebo,new --factor heat=80,100,20"
    command(f"plan --model ~drug+C(heat) {factors} --runs 12 --t 0 --out s.csv")
    frame = pd.read_csv("s.csv").assign(response=np.arange(12) ** 2 % 7)
    frame.to_csv("s.csv", index=False)
    own, again = (
        json.loads(command(f"fit s.csv --json {x}")[1])["fit"]
        for x in ("", "--model ~drug+C(heat)")
    )
    assert again["names"] == own["names"]
    assert again["theta"] == pytest.approx(own["theta"])
    frame.loc[:2, "drug"] = "another"
    frame.to_csv("s.csv", index=False)
    names = json.loads(command("fit s.csv --json --model ~drug")[1])["fit"]["names"]
    assert names == ["Intercept", "drug[T.new]", "drug[T.another]"]


def test_a_model_given_again_starts_from_the_planned_guess(command):
    model = "--model top*x/(half+x)"
    command(f"plan {model} --theta top=1,half=25 --factor x=0:150:5 --runs 12 --t 0 --out s.csv")
    frame = pd.read_csv("s.csv")
    frame["response"] = 2 * frame.x / (20 + frame.x) + np.random.default_rng(0).normal(0, 1e-3, 12)
    frame.to_csv("s.csv", index=False)
    for options in (model, f"{model} --theta half=30"):
        found = json.loads(command(f"fit s.csv {options} --json")[1])["fit"]
        assert found["theta"] == pytest.approx([2, 20], rel=0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"names": None},
        {"names": "temp"},
        {"names": [1, 2]},
        {"names": ["temp", "temp"]},
        {"t": "half"},
        {"criterion": [1]},
        {"row": {"run": "1", "settings": [1]}},
        {"row": 3},
        {"problem": {"space": 3}},
        {"problem": {"space": {"kind": "model", "text": "~ temp + pH", "factors": [{}]}}},
        {"problem": [1]},
    ],
)
def test_a_malformed_format_is_bad_input(command, change):
    frame = sheet("temp pH")
    known = format_column.read_tags(frame.format, "")
    heading = {key: x for key, x in (known.metadata[0] | change).items() if x is not None}
    problem = heading.pop("problem", known.problem)
    frame["format"] = format_column.tag_columns(format_column.SHEET_FORMAT, 12, heading, problem)[
        "format"
    ]
    frame.to_csv("s.csv", index=False)
    for line in ("fit s.csv", "certify s.csv", "plan --runs 3 --done s.csv"):
        assert run_command(line.split()) == 2


@pytest.mark.parametrize("muddle", [np.sort, lambda column: np.roll(column, 1)])
def test_a_column_that_moved_alone_is_named(fit, muddle):
    frame = sheet("temp pH")
    (note,) = fit(frame.assign(temp=muddle(frame.temp)), is_right=False)
    assert 'for "temp", where' in note
    assert "more of the kind" in note


def test_a_pasted_sheet_of_other_factors_is_named(fit):
    space = sls.model("~ temp + time", {"temp": [20, 80], "time": [5, 8]})
    other = pd.read_csv(io.BytesIO(saving.result_bytes(sls.plan(space, 4, 0.5), ".csv")))
    content = pasted(sheet("temp pH"), other.assign(response=[1, 2, 4, 8]))
    (note,) = fit(content, '--model "~ temp + pH"', is_right=False)
    assert "rows 14, 15, 16, 17 has temp, time" in note


def test_two_columns_of_responses_are_named(fit):
    frame = sheet("temp pH")
    (note,) = fit(frame.assign(gain=frame.response, response=1), '--model "gain ~ temp + pH"')
    assert 'the column "response" is left out' in note


@pytest.mark.parametrize(
    "rows",
    [
        "1,3,2 2,3,9 5,5,1 10,6,8 20,11,2 50,22,9",
        "1,3.2,3.3 1,3.3,3.5 2,4.3,4.3 2,4.0,4.1 5,4.5,4.7 5,5.0,5.1",
    ],
)
def test_rows_longer_than_the_header_are_refused(fit, rows):
    with pytest.raises(ValueError, match="names 2 columns, and the rows below have 3"):
        fit("\n".join(["conc,od", *rows.split()]), '--model "od ~ conc"')


def test_suspect_row_names_are_noted(fit):
    rows = "3;1;3.2 4;2;3.9 7;5;5.1 8;10;6.8 9;20;11.2 12;50;22.9"
    (note,) = fit("\n".join(["conc;od", *rows.split()]), '--model "od ~ conc"', is_right=False)
    assert "column 1 is read as row names" in note


def augment(command, frame, options="", **style):
    frame.to_csv("s.csv", index=False, **style)
    status, _, err = command(f"plan --done s.csv --runs 2 --out next.csv {options}")
    assert status == 0, err
    return pd.read_csv("next.csv"), err


def test_an_augmentation_keeps_a_factor_that_the_model_drops(command):
    frame = sheet("temp pH")
    later, _ = augment(command, frame, '--model "~ temp" --factor temp=20,80')
    assert later.pH[:12].tolist() == frame.pH.tolist()


def test_an_augmentation_takes_an_added_column_as_a_factor(command):
    frame = sheet("temp pH").assign(day=[1] * 6 + [2] * 6)
    options = '--model "~ temp + day" --factor temp=20,80 --factor day=1,2,3'
    later, _ = augment(command, frame, options)
    assert later.day.tolist() == [*frame.day, 3, 3]
    assert later.response[:12].tolist() == frame.response.tolist()


def test_an_augmentation_has_one_decimal_mark(command):
    frame = sheet("temp pH").assign(mass=np.arange(1001, 1013) / 1000)
    later, _ = augment(command, frame, sep=";", decimal=",")
    assert later.mass[:12].tolist() == frame.mass.tolist()


def test_an_augmentation_names_a_word_among_the_responses(command):
    frame = sheet("temp pH").astype({"response": object})
    frame.loc[2, "response"] = "failed"
    assert "count as made: run 3" in augment(command, frame)[1]


def test_a_remark_is_passed_over_when_the_response_is_renamed(command):
    frame = sheet("temp pH").rename(columns={"response": "Yield %"})
    frame = pd.concat([frame, pd.DataFrame({"run": ["balance recalibrated"]})])
    assert len(augment(command, frame)[0]) == 14


def test_an_augmentation_keeps_lists_and_notes_ambiguous_points(command):
    wells = ["1,2", "5,6,7", "1,10"] * 4
    frame = sheet("temp pH").assign(wells=wells, cells=["1.200", "950"] * 6)
    later, notes = augment(command, frame, sep=";", decimal=",")
    assert later.wells[:12].tolist() == wells
    assert 'column "cells" has "1.200"' in notes


def test_an_augmentation_names_the_runs_that_lack_a_new_factor(command):
    sheet("temp pH").assign(day=[1, 2, None] + [2] * 9).to_csv("s.csv", index=False)
    options = '--model "~ temp + day" --factor temp=20,80 --factor day=1,2'
    status, _, err = command(f"plan --done s.csv --runs 2 {options}")
    assert status == 2
    assert '"day" has no value in run 3' in err
