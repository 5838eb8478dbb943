"""Augmenting prior runs, from a sheet as people leave it to the fit of all the runs."""

import csv
import datetime
import json
import pickle
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.comments import Comment

import sls_jax as sls

SPACES = {
    "objects": "--names A,B,C",
    "model": '--model "~ resin + heat" --factor resin=NA,01 --factor heat=20:80:30',
}


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def write(path, rows, **style):
    with open(path, "w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), **style)
        writer.writeheader()
        writer.writerows(rows)


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_the_new_sheet_keeps_the_old_measurements(space, command):
    assert command(f"plan {space} --runs 8 --t 0.5 --criterion A --out first.csv")[0] == 0
    rows = rows_of("first.csv")
    for k, row in enumerate(rows):
        row |= {
            "response": f"{k * k % 7},25",
            "batch": f"0{k}.10",
            "by": "Zoë",
            "setting time": "5",
            "formation": "b",
        }
    rows[2]["response"] = "NA"
    write("first.csv", rows[::-1], delimiter=";")
    before = Path("first.csv").read_bytes()

    assert command("plan --done first.csv --runs 5 --out first.csv")[0] == 2
    status, out, notes = command("plan --done first.csv --runs 5 --out both.csv")
    assert (status, Path("first.csv").read_bytes()) == (0, before)
    assert "5 runs after 7" in out
    assert "A-efficiency" in out
    assert "not made: run 3" in notes
    both, kept = rows_of("both.csv"), rows[::-1]
    for old, new in zip(kept, both, strict=False):
        assert new | {"format": ""} == old | {
            "format": "",
            "response": old["response"].replace(",", "."),
        }
    assert [(x["run"], x["response"]) for x in both[8:]] == [(str(k), "") for k in range(9, 14)]

    assert command("plan --done both.csv --runs 2 --out both.json")[0] == 0
    made = [row["batch"] for row in kept if row["response"] != "NA"]
    assert sls.load("both.json").labels.log["batch"][:7] == made
    for k, row in enumerate(both[8:]):
        row["response"] = 1.5 * k**2
    write("both.csv", both)
    assert json.loads(command("fit both.csv --json")[1])["fit"]["runs"] == 12


def test_a_plain_table_or_a_frame_gives_prior_runs(command):
    Path("pilot.csv").write_text("day,B,A,y\nMon,1,0,2.5\nMon,1,1,3.25\nTue,0,1,\n")
    assert command("plan --names A,B --done pilot.csv --runs 2 --t 0.3 --out s.xlsx")[0] == 0
    frame = pd.read_csv("pilot.csv")
    with pytest.warns(UserWarning, match="not made: run 3"):
        sls.save("s.csv", sls.plan(sls.binary(2, names=["A", "B"]), 2, 0.3, done=frame))
    for sheet in (pd.read_excel("s.xlsx"), pd.read_csv("s.csv")):
        assert sheet[["A", "B", "response", "day"]][:2].to_numpy().tolist() == [
            [0, 1, 2.5, "Mon"],
            [1, 1, 3.25, "Mon"],
        ]
        assert sheet["response"][2:].isna().tolist() == [True, True, True]
        assert sheet["day"][2] == "Tue"


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_a_maximin_sheet_is_certified_by_its_own_goal(ending, command):
    model = '--model "a * x / (b + x)" --factor x=0:100:5 --theta a=1,b=5 --theta a=1,b=50'
    planned = json.loads(command(f"plan {model} --t 0,0.8 --runs 7 --json --out s.{ending}")[1])
    certified = json.loads(command(f"certify s.{ending} --json")[1])["certificates"][0]
    assert certified["goal"] == "maximin"
    assert np.isclose(certified["value"], planned["plan"]["efficiency"])


def test_a_space_without_names_takes_those_of_the_prior_runs(command):
    Path("pilot.csv").write_text("tin,lead,y\n1,0,2.5\n1,1,3.25\n")
    assert command("plan --q 2 --done pilot.csv --runs 2 --t 0.3 --out s.csv")[0] == 0
    assert list(rows_of("s.csv")[0]) == ["run", "tin", "lead", "response", "format"]
    assert command("certify s.csv")[0] < 2


def test_a_guess_of_the_response_is_said_and_can_be_undone(command):
    line = "plan --names A,B --done pilot.csv --runs 2 --t 0.3 --out s.csv"
    Path("pilot.csv").write_text("A;B;Yield;by\n1;0;2,5;Ann\n1;1;3,25;Bo\n")
    assert 'Column "Yield" of the runs already made is taken as' in command(line)[2]
    assert [x["response"] for x in rows_of("s.csv")] == ["2.5", "3.25", "", ""]

    Path("pilot.csv").write_text("A,B,batch,Response\n1,0,07,\n1,1,08,\n")
    assert "taken as" not in command(line)[2]
    assert [(x["response"], x["batch"]) for x in rows_of("s.csv")[:2]] == [("", "07"), ("", "08")]


@pytest.mark.parametrize(
    ("extra", "response", "is_guess"),
    [
        ({"yield": [2.5, 3.5], "by": ["Ann", "Bo"], "Run": [4, 5]}, ["2.5", "3.5"], True),
        ({"Y": [2.5, 3.5], "batch": [1, 2]}, ["2.5", "3.5"], False),
        ({"by": ["Ann", "Bo"]}, ["", ""], False),
        ({"yield": [2.5, 3.0], "batch": [1, 2]}, ["", ""], False),
    ],
)
def test_a_frame_and_its_file_agree_on_the_response(extra, response, is_guess, command, recwarn):
    frame = pd.DataFrame({"A": [1, 1], "B": [0, 1]} | extra)
    frame.to_csv("pilot.csv", index=False)
    notes = command("plan --names A,B --done pilot.csv --runs 2 --t 0.3 --out file.csv")[2]
    sls.save("frame.csv", sls.plan(sls.binary(2, names=["A", "B"]), 2, 0.3, done=frame))
    assert ("taken as" in notes, "taken as" in str([x.message for x in recwarn])) == (is_guess,) * 2
    for name in ("file.csv", "frame.csv"):
        assert [x["response"] for x in rows_of(name)[:2]] == response
        assert [x["run"] for x in rows_of(name)] == list("4567" if "Run" in extra else "1234")


TYPED = [
    (-3.5, "0.00"),
    (12, "General"),
    (0.05, "0%"),
    (datetime.datetime(2026, 3, 1), "dd/mm/yyyy"),
    (datetime.datetime(2026, 3, 1, 14, 30), "yyyy-mm-dd h:mm"),
    (datetime.time(9, 15), "h:mm"),
    (datetime.timedelta(hours=30), "[hh]:mm:ss"),
    (True, "General"),
    ("007", "@"),
    ("1.50", "General"),
    ("-80 freezer", "General"),
    (" two  words ", "General"),
]
RESPONSES = [1.25, "<0.05", None, "NA", "007", 7, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5]


def cells_of(path, heading):
    sheet = openpyxl.load_workbook(path).active
    (column,) = (cells[1:] for cells in sheet.columns if cells[0].value == heading)
    return [(cell.value, cell.number_format) for cell in column]


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_a_workbook_keeps_its_types_through_two_augmentations(space, command):
    command(f"plan {space} --runs 12 --t 0.5 --out first.xlsx")
    book = openpyxl.load_workbook("first.xlsx")
    sheet = book.active
    added = sheet.max_column + 1
    sheet.cell(1, added, "seen")
    sheet.cell(1, added + 1, "still empty")
    for row, (value, number_format) in enumerate(TYPED, 2):
        sheet.cell(row, added, value).number_format = number_format
        sheet.cell(row, added - 2, RESPONSES[row - 2])
    book.save("first.xlsx")

    err = command("plan --done first.xlsx --runs 3 --out second.xlsx")[2]
    assert [line for line in err.splitlines() if "run" in line] == [
        "note: With no response, these count as not made: runs 3, 4."
    ]
    assert "2 runs after 10" in command("plan --done second.xlsx --runs 2 --out third.xlsx")[1]
    with pytest.warns(UserWarning, match="not made: runs 3, 4"):
        again = sls.plan(sls.load("first.xlsx").labels.space, 2, 0.5, done=sls.load("first.xlsx"))
    sls.save("python.xlsx", pickle.loads(pickle.dumps(again)))
    for name in ("second.xlsx", "third.xlsx", "python.xlsx"):
        assert cells_of(name, "seen")[:12] == TYPED
        assert cells_of(name, "response")[:12] == cells_of("first.xlsx", "response")
        assert cells_of(name, "still empty")[0][0] is None
    assert [value for value, _ in cells_of("third.xlsx", "run")] == [*range(1, 13), 16, 17]


def test_a_csv_file_keeps_its_spelling_and_gives_a_workbook_types(command):
    Path("pilot.csv").write_text(
        "run,A,B,y,cold,lot,day,format,odd\n"
        "001,1,0,2.50,-3.50,007,2026-03-01,tube,-\n"
        "002,0,1,1e-3,+4,12,01/03/2026,plate,'=A1\n"
        "003,1,1,<0.05,n/a,13,,plate,TRUE\n"
    )
    line = "plan --names A,B --done pilot.csv --runs 2 --t 0.3 --out"
    assert command(f"{line} s.csv")[0] == 0
    headings = {"y": "response", "format": "format'"}
    for old, new in zip(rows_of("pilot.csv"), rows_of("s.csv"), strict=False):
        assert {name: new[headings.get(name, name)] for name in old} == old
    assert command(f"{line} s.xlsx")[0] == 0
    values = {x: [cell[0] for cell in cells_of("s.xlsx", x)[:3]] for x in rows_of("s.csv")[0]}
    assert values["response"] == [2.5, 0.001, "<0.05"]
    assert values["cold"] == [-3.5, 4, "n/a"]
    assert values["lot"] == ["007", "12", "13"]
    assert values["day"] == [datetime.datetime(2026, 3, 1), "01/03/2026", None]


def test_a_frame_keeps_its_types(command):
    frame = pd.DataFrame({"A": [1, 0, 1], "B": [0, 1, 1], "y": [2.5, np.nan, 4]})
    frame["when"] = pd.to_datetime(["2026-03-01", "2026-03-02", None])
    frame["zoned"] = frame["when"].dt.tz_localize("UTC")
    frame["ok"] = [True, False, True]
    frame["small"] = np.float32(0.1)
    frame.index = pd.Index(["007", "008", "009"], name="vial")
    with pytest.warns(UserWarning, match="not made: run 2"):
        sls.save("s.xlsx", sls.plan(sls.binary(2, names=["A", "B"]), 2, 0.3, done=frame))
    second_row = {x: cells_of("s.xlsx", x)[1][0] for x in ("vial", "when", "zoned", "ok", "small")}
    assert second_row == {
        "vial": "008",
        "when": datetime.datetime(2026, 3, 2),
        "zoned": "2026-03-02 00:00:00+00:00",
        "ok": False,
        "small": 0.1,
    }
    assert second_row["ok"] is False


@pytest.mark.parametrize("ending", ["csv", "xlsx", "json"])
def test_a_run_that_was_not_made_counts_for_nothing(ending, command):
    runs = "A,B,y,notes\n1,0,2.5,\n{}0,1,3.25,\n"
    Path("with.csv").write_text(runs.format("1,0,,spilt\n1,0,,\n"))
    Path("without.csv").write_text(runs.format(""))
    values = []
    for name in ("with", "without"):
        command(f"plan --names A,B --done {name}.csv --runs 3 --t 0.3 --out {name}-2.{ending}")
        assert len(sls.load(f"{name}-2.{ending}").points) == 5
        values.append(json.loads(command(f"certify {name}-2.{ending} --json")[1])["certificates"])
    assert values[0] == values[1]
    command(f"plan --done with-2.{ending} --runs 1 --out third.csv")
    assert [(x["run"], x["notes"]) for x in rows_of("third.csv")] == [
        ("1", ""),
        ("2", "spilt"),
        ("4", ""),
        ("8", ""),
    ]
    made_after_all = rows_of("third.csv")
    made_after_all[1]["response"] = "2.4"
    write("third.csv", made_after_all)
    assert len(sls.load("third.csv").points) == 4


def test_the_heading_of_the_response_is_remembered(command):
    rows = (f"{k % 2},1,{k * k % 7}" for k in range(8))
    Path("pilot.csv").write_text("\n".join(["A,B,Yield (g)", *rows]))
    command("plan --names A,B --done pilot.csv --runs 2 --t 0.3 --out second.csv")
    command("plan --done second.csv --runs 2 --out third.csv")
    for option in ("", '--response "Yield (g)"'):
        found = json.loads(command(f"fit third.csv {option} --json")[1])["fit"]
        assert found["response"] == "Yield (g)"


def test_one_note_says_what_stays_behind_in_a_workbook(command):
    book = openpyxl.Workbook()
    for row in (["Pilot of March"], ["A", "B", "y", "twice"], [1, 0, 2.5, "=2*C3"], [0, 1, 3, 6]):
        book.active.append(row)
    book.active["C4"].comment = Comment("read late", "Ann")
    book.create_sheet("raw").append(["kept here"])
    book.save("pilot.xlsx")
    err = command("plan --names A,B --done pilot.xlsx --runs 3 --t 0.3 --out s.xlsx")[2]
    (note,) = (line for line in err.splitlines() if "stay behind" in line)
    assert all(part in note for part in ("title", "formulas", "comments", '"raw"'))
    assert [value for value, _ in cells_of("s.xlsx", "twice")[:2]] == ["=2*C3", 6]


def test_a_response_called_weight_is_no_count_of_runs(command):
    Path("pilot.csv").write_text("dose,weight\n0,210\n5,230\n")
    line = "plan --factor dose=0,5 --done pilot.csv --runs 2 --t 0 --model"
    assert "2 runs after 2 " in command(f"{line} weight~dose")[1]
    assert "If it holds measurements, rename it" in command(f"{line} ~dose")[2]


@pytest.mark.parametrize("name", ["sheet.csv", "plan.json"])
@pytest.mark.parametrize(
    ("space", "pilot"),
    [
        ("--q 4", "x1,x2,x3,x4\n0,0,0,0\n1,0,0,0\n"),
        ("--model ~x --factor x=0:1", "x\n2\n0.5\n"),
    ],
    ids=["cube", "model"],
)
def test_a_saved_plan_is_certified_though_an_old_run_lies_outside(space, pilot, name, command):
    Path("pilot.csv").write_text(pilot)
    _, printed, _ = command(f"plan {space} --t 0.5 --runs 6 --done pilot.csv --json")
    command(f"plan {space} --t 0.5 --runs 6 --done pilot.csv --out {name}")
    status, out, notes = command(f"certify {name} --json")
    assert status in (0, 1)
    assert "1 of the 8 runs lie outside" in notes
    (certificate,) = json.loads(out)["certificates"]
    assert certificate["value"] == pytest.approx(json.loads(printed)["plan"]["value"], rel=1e-12)
