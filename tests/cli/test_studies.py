"""From a model's text to a sheet, and from that sheet to a fit."""

import io
import json
import pickle
import unicodedata
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sls_jax as sls
from sls_jax.files.tables import format_column

LEVELS = {"NA": 0, "01": 5, "=B": -3, "Époxy": 9}
PLAN = f"plan --model ~resin+heat --factor resin={','.join(LEVELS)} --factor heat=20:80 --t 0.5"
RATE = "--model top*dose/(half+dose) --theta top=1,half=25"


def errors(count):
    return np.random.default_rng(0).exponential(size=count) - 1


def measured(path):
    frame = pd.read_csv(path, dtype={"resin": str}, keep_default_na=False)
    means = frame.resin.str.lstrip("'").map(LEVELS) + frame.heat / 10
    return frame.assign(response=means + errors(len(frame)) / 100)


def fitted(command, line):
    status, out, err = command(f"fit {line} --json")
    assert status == 0, err
    record = json.loads(out)["fit"]
    return dict(zip(record["names"], record["theta"], strict=True))


EXPECTED = {f"resin[T.{name}]": shift for name, shift in LEVELS.items() if shift}
EXPECTED = pytest.approx(EXPECTED | {"Intercept": 0, "heat": 0.1}, abs=0.02)


def test_levels_stay_text_from_the_plan_to_the_fit(command):
    status, out, _ = command(f"{PLAN} --runs 40 --out sheet.csv")
    assert (status, "intercept" in out) == (0, True)
    frame = measured("sheet.csv")
    assert list(frame) == ["run", "resin", "heat", "response", "format"]
    assert set(frame.resin) == {"NA", "01", "'=B", "Époxy"}
    # As a spreadsheet and a Mac might leave it: sorted, cut, with a new column and 01 as 1.
    resin = frame.resin.replace("01", "1").map(lambda x: unicodedata.normalize("NFD", x))
    frame.assign(resin=resin, who="AB").sort_values("heat")[3:].to_csv(
        "done.csv", sep=";", decimal=","
    )
    assert fitted(command, "done.csv --plot fit.png") == EXPECTED
    assert command("certify sheet.csv --plot psi.png")[0] == 0
    assert set(sls.load("done.csv").to_frame().resin) == set(LEVELS)


def test_a_workbook_holds_no_formula_and_loses_no_measurement(command):
    line = f"{PLAN} --runs 40 --out sheet.xlsx"
    assert [command(line)[0], command(line)[0], len(list(Path().iterdir()))] == [0, 0, 1]
    book = openpyxl.load_workbook("sheet.xlsx")
    rows = list(book.active.iter_rows(min_row=2))
    assert {(row[1].value, row[1].data_type) for row in rows} == {(x, "s") for x in LEVELS}
    for row, error in zip(rows, errors(40), strict=True):
        row[3].value = LEVELS[row[1].value] + row[2].value / 10 + error / 100
    book.create_sheet("notes", 0)["A1"] = "The oven was cleaned."
    book.save("sheet.xlsx")
    before = Path("sheet.xlsx").read_bytes()
    assert (command(line)[0], Path("sheet.xlsx").read_bytes()) == (2, before)
    assert fitted(command, "sheet.xlsx --out fit.xlsx") == EXPECTED
    assert pd.read_excel("fit.xlsx").theta[4] == pytest.approx(0.1, abs=1e-3)
    rows[0][3].value = "=1+2"
    book.save("sheet.xlsx")
    assert "never calculated" in command("fit sheet.xlsx")[2]


def test_a_workbook_of_the_users_own_is_kept(command):
    pd.DataFrame({"a": [1, 0, 1], "b": [0, 1, 1]}).to_excel("own.xlsx", index=False)
    before = Path("own.xlsx").read_bytes()
    assert command("plan --candidates own.xlsx --runs 6 --t 0 --out own.xlsx")[0] == 0
    assert Path("own.kept.xlsx").read_bytes() == before
    assert sls.load("own.xlsx").names == ("a", "b")


def test_a_nonlinear_sheet_needs_only_itself(command, monkeypatch):
    assert command(f"plan {RATE} --factor dose=0:150 --runs 24 --t 0.5 --out sheet.csv")[0] == 0
    frame = pd.read_csv("sheet.csv")
    frame["response"] = 1.2 * frame.dose / (20 + frame.dose) + errors(24) / 100
    frame.to_csv("sheet.csv", index=False)
    found = fitted(command, "sheet.csv")
    assert found == pytest.approx({"top": 1.2, "half": 20}, rel=0.03)
    assert command("certify sheet.csv --tol 1e-4")[0] == 0
    assert command("certify sheet.csv --tol 1e-4 --theta half=60")[0] == 1
    plain = frame[["response", "dose"]].rename(columns={"response": "rate", "dose": "Dose"})
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(plain.to_csv().encode())))
    assert fitted(command, f"- {RATE}") == pytest.approx(found)


def test_a_file_cannot_bring_code(command):
    command(f"{PLAN} --runs 8 --out sheet.csv")
    frame = measured("sheet.csv")
    known = format_column.read_tags(frame.format, "")
    known.problem["space"]["text"] = "~ resin + heat + I(open('made', 'w'))"
    frame["format"] = format_column.tag_columns(
        format_column.SHEET_FORMAT, 8, known.metadata[0], known.problem
    )["format"]
    frame.to_csv("sheet.csv", index=False)
    assert [command(f"{x} sheet.csv")[0] for x in ("fit", "certify")] == [2, 2]
    assert not Path("made").exists()


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_designs_for_allowed_runs_and_several_guesses(command, ending):
    Path("runs.csv").write_text("Allowed runs\nr;s\nNA;x\n01;x\n01;y\n=B;y\nNA;y\n")
    assert command(f"solve --model ~r+s --candidates runs.csv --t 0 --out d.{ending}")[0] == 0
    assert set(sls.load(f"d.{ending}")[0].to_frame().r) == {"NA", "01", "=B"}
    assert command(f"certify d.{ending}")[0] == 0
    assert command("certify runs.csv --model ~r+s --candidates runs.csv --t 0")[0] == 1
    line = f"solve {RATE} --theta half=90,top=1 --factor dose=0:150:5 --t 0,0.8 --out m.{ending}"
    assert command(line)[0] == 2
    assert command(f"{line} --bayesian --prior 1,2,3,4")[0] == 0
    assert_allclose(sls.load(f"m.{ending}").prior, [[0.1, 0.2], [0.3, 0.4]])
    assert command(f"certify m.{ending}")[0] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --t 0 --model ~a", "needs a --factor"),
        ("solve --t 0 --factor a=1,2", "give --model"),
        ("solve --t 0 --model ~a --factor a", "must look like"),
        ("solve --t 0 --model ~a --factor a=5:1", "empty"),
        ("solve --t 0 --model ~a --factor a=0:x", "not a finite number"),
        ("solve --t 0 --model a*x --factor x=0:1 --theta a", "name each parameter"),
        ("plan --t 0 --runs 4 --model ~run --factor run=1,2", "keeps the column name"),
        ("fit typo.csv --model ~x", 'row 4, column 1 ("x")'),
        ("fit typo.csv --model y~z", '"z", which is not a factor'),
    ],
)
def test_bad_input(command, line, message):
    Path("typo.csv").write_text("x,y\n1,2\n2,3\n1O,4\n4,6\n5,5\n6,9\n")
    status, _, err = command(line)
    assert (status, message in err) == (2, True), err


def test_a_fit_in_python_its_intervals_and_its_pictures():
    frame = pd.DataFrame({"r": ["b", "a"] * 30, "x": np.linspace(1, 9, 60)}, index=range(5, 65))
    frame["y"] = 1 + 2 * frame.x + 3 * (frame.r == "b") + errors(60)
    found = sls.fit(frame, frame.y[::-1], mean="~ r + x")
    plain = sls.fit(np.column_stack([np.ones(60), frame.r == "b", frame.x]), frame.y)
    assert found.names == ("Intercept", "r[T.b]", "x")
    assert_allclose(found.theta, plain.theta)
    assert_allclose(sls.fit(frame, "y", mean="~ .").theta, plain.theta)
    assert_allclose(sls.fit(frame, frame.y.rename("x"), mean="~ r + x").theta, plain.theta)
    ends = stats.t.interval(0.95, 57, plain.theta, plain.standard_errors)
    assert_allclose(found.to_frame()[["low", "high"]].T, ends)
    x, y = sls.plots.fit(found).axes[0].lines[3].get_data()
    assert_allclose(y, found.theta[0] + found.theta[1] + found.theta[2] * x)
    assert f"t = {found.t:.2f}" in sls.plots.residuals(found).axes[0].get_title()
    assert np.array_equal(pickle.loads(pickle.dumps(found)).intervals, found.intervals)


def test_designs_are_drawn_against_their_factors():
    unit = sls.interval(0, 10)
    for factors, names in (
        ({"a": unit, "b": unit}, ("a", "b")),
        ({"b": ["x", "y"], "a": unit}, ("a", r"$\psi$")),
    ):
        space = sls.model("~ a * b + I(a^2)", factors)
        axes = sls.plots.psi(space, sls.solve(space, 0), 0).axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel()) == names
        assert set(axes.collections[-1].get_offsets()[:, 0].round(6)) == {0, 5, 10}
    frame = sls.sweep(space, [0.5, 0]).to_frame()
    assert (frame.t.tolist(), set(frame.certificate)) == ([0.5, 0], {"search"})


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index": False}])
def test_a_long_table_is_read_as_a_short_one_is(style, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 3)), columns=list("abc"))
    path = tmp_path / "long.csv"
    frame.to_csv(path, **style)
    assert np.array_equal(sls.load(path).points, frame)
    for cell, message in (
        ("nan", "not a finite number"),
        ("", "is empty"),
        ("1_0", "not a finite"),
    ):
        spoilt = frame.astype(object)
        spoilt.iloc[2000, 1] = cell
        spoilt.to_csv(path, **style | {"decimal": "."})
        with pytest.raises(ValueError, match=rf'row 2002, column \d \("b"\).* {message}'):
            sls.load(path, decimal=".")


def test_a_long_table_is_fitted_by_its_own_columns(command):
    x = np.random.default_rng(1).normal(size=4000)
    pd.DataFrame({"x": x, "run": range(4000), "response": 3 * x + errors(4000)}).to_csv(
        "long.csv", index=False
    )
    assert fitted(command, "long.csv") == pytest.approx({"x": 3}, abs=0.05)


def test_a_level_may_be_called_average(command):
    Path("runs.csv").write_text("grade\nlow\naverage\nhigh\naverage\n")
    assert command("solve --model ~grade --candidates runs.csv --t 0")[0] == 0


def test_more_ways_that_people_write_a_table(command):
    Path("c.csv").write_text("```\na,b,Remarks\n\uff11.\uff15,0,ok\n2-,1,\n```\n", encoding="utf-8")
    assert command("solve --candidates c.csv --t 0 --out d.json")[0] == 0
    assert sls.load("d.json")[0].design.points.tolist() == [[1.5, 0], [-2, 1]]
