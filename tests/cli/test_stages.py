"""A second stage, from a sheet as people leave it to the fit of both."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
    both, kept = rows_of("both.csv"), [row for row in rows[::-1] if row["response"] != "NA"]
    for old, new in zip(kept, both, strict=False):
        assert new | {"format": ""} == old | {
            "format": "",
            "response": old["response"].replace(",", "."),
        }
    assert [(x["run"], x["response"]) for x in both[7:]] == [(str(k), "") for k in range(9, 14)]

    assert command("plan --done both.csv --runs 2 --out both.json")[0] == 0
    assert sls.load("both.json").labels.log["batch"][:7] == [row["batch"] for row in kept]
    for k, row in enumerate(both[7:]):
        row["response"] = 1.5 * k**2
    write("both.csv", both)
    assert json.loads(command("fit both.csv --json")[1])["fit"]["runs"] == 12


def test_a_plain_table_or_a_frame_is_a_first_stage(command):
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
        assert sheet["response"][2:].isna().tolist() == [True, True]


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_a_maximin_sheet_is_certified_by_its_own_goal(ending, command):
    model = '--model "a * x / (b + x)" --factor x=0:100:5 --theta a=1,b=5 --theta a=1,b=50'
    planned = json.loads(command(f"plan {model} --t 0,0.8 --runs 7 --json --out s.{ending}")[1])
    certified = json.loads(command(f"certify s.{ending} --json")[1])["certificates"][0]
    assert certified["goal"] == "maximin"
    assert np.isclose(certified["value"], planned["plan"]["efficiency"])


def test_a_space_without_names_takes_those_of_the_first_stage(command):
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
        ({"yield": [2.5, 3.0], "by": ["Ann", "Bo"], "Run": [4, 5]}, ["2.5", "3"], True),
        ({"Y": [2.5, 3.0], "batch": [1, 2]}, ["2.5", "3"], False),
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
