"""Nothing of a user's is destroyed, and a file knows what it means."""

import csv
import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from sls_jax.files.records import results
from tests.support.processes import COMMAND

PLAN = "plan --names a,b,c --runs 36 --t 0.5 --criterion A --out s.csv"


@pytest.fixture
def sheet(command):
    command(PLAN)
    frame = pd.read_csv("s.csv")
    noise = np.random.default_rng(0).exponential(size=36) - 1
    return frame.assign(response=(frame[["a", "b", "c"]] @ [10, 20, 30] + noise).round(3))


def fitted(command, frame, **options):
    frame.to_csv("filled.csv", index=False, **options)
    status, out, err = command("fit filled.csv --json")
    assert status == 0, err
    return json.loads(out)["fit"], err


def direct(frame):
    return sls.fit(frame[["a", "b", "c"]], frame.response).theta


@pytest.mark.parametrize(
    "edit",
    [
        lambda frame: frame,
        lambda frame: frame.rename(columns={"response": "grams"}),
        lambda frame: frame.drop(columns="format"),
        lambda frame: frame.assign(response=None, who="JK"),
        lambda frame: frame.assign(response=None).sort_values("a"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"encoding": "utf-16", "sep": ";", "decimal": ","}])
def test_an_edited_sheet_is_never_replaced(command, sheet, edit, options):
    edit(sheet).to_csv("s.csv", index=False, **options)
    before = Path("s.csv").read_bytes()
    for line in (PLAN, "solve --q 3 --t 0 --out s.csv", "fit s.csv --out s.csv"):
        status, _, err = command(line)
        assert (status, "never replaced" in err) == (2, True)
    with pytest.raises(ValueError, match="never replaced"):
        sls.save("s.csv", sls.theory.p_odd(3))
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"s.csv": before}


@pytest.mark.parametrize("name", ["d.json", "d.csv", "p.png", "p.svg", "p.pdf"])
def test_only_our_own_untouched_output_is_replaced(command, name):
    line, path = f"solve --q 3 --t 0.5 {'--out' if name[0] == 'd' else '--plot'} {name}", Path(name)
    path.write_text("my thesis")
    assert f"kept as {path.stem}.kept{path.suffix}" in command(line)[2]
    assert command(line.replace("0.5", "0.6"))[2] == ""
    edited = path.read_bytes() + b" "
    path.write_bytes(edited)
    assert "kept-2" in command(line)[2]
    kept = {x.stem[2:]: x.read_bytes() for x in Path().iterdir() if x != path}
    assert kept == {"kept": b"my thesis", "kept-2": edited}
    if path.suffix == ".png":
        pytest.importorskip("PIL.Image").open(path).verify()


def test_an_input_is_kept_and_so_is_a_file_in_the_way_of_save(command):
    Path("x.csv").write_text(given := "a,b\n1,0\n1,1\n1,3\n")
    assert command("solve --candidates x.csv --t 0 --out x.csv")[0] == 0
    assert Path("x.kept.csv").read_text() == given
    with pytest.warns(UserWarning, match=r"kept as x\.kept\.kept\.csv"):
        sls.save("x.kept.csv", sls.load("x.csv"))
    assert Path("x.kept.kept.csv").read_text() == given


def test_files_are_written_before_anything_is_printed(tmp_path):
    line = f"solve --q 8,9 --t 0:0.9:0.01 --out {tmp_path}/b.json"
    with subprocess.Popen(
        [*COMMAND, *line.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert b"Traceback" not in process.stderr.read()
    assert len(sls.load(tmp_path / "b.json")) == 182


def test_a_failed_write_still_prints_the_results(command, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    status, out, err = command("solve --q 3 --t 0.5 --out d.json")
    assert (status, "converged" in out, "No space" in err) == (2, True, True)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_added_columns_are_passed_over(command, sheet, options):
    untidy = sheet.assign(room_temp=np.linspace(20.5, 23, 36), date="22/12/2026", who="JK, jr")
    untidy[""] = ["spilt a little"] + [""] * 35
    order = ["date", "c", "room_temp", "format", "a", "response", "run", "who", "b", ""]
    found, err = fitted(command, untidy[order].sort_values("response"), **options)
    assert found["names"] == ["a", "b", "c"]
    assert_allclose(found["theta"], direct(sheet))
    assert '"date", "room_temp", "who", 10' in err
    assert "  optimal" in command("certify filled.csv")[1]


def test_a_version_1_sheet_passes_over_what_follows_its_response(command, sheet):
    found, err = fitted(command, sheet.assign(format="sls-jax-sheet/1", room_temp=sheet.run**0.5))
    assert_allclose(found["theta"], direct(sheet))
    assert "room_temp" in err


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "#N/A"])
def test_a_run_with_no_response_is_left_out(command, sheet, mark):
    gappy = sheet.assign(response=sheet.response.astype(object).where(sheet.run != 1, mark))
    for frame in (gappy, gappy[["a", "b", "c", "response"]]):
        found, err = fitted(command, frame)
        assert_allclose(found["theta"], direct(sheet[1:]))
        assert "left out: row 2." in err


def test_renamed_columns(command, sheet):
    found, err = fitted(command, sheet.rename(columns={"response": "grams", "a": "apple"}))
    assert (found["response"], found["names"]) == ("grams", ["apple", "b", "c"])
    assert_allclose(found["theta"], direct(sheet))
    assert '"apple" for "a"' in err
    for frame, message in (
        (sheet.rename(columns={"response": "grams"}).assign(heat=1), '--response: "grams", "heat"'),
        (sheet.drop(columns="b"), 'the factor "b"'),
        (pd.concat([sheet, sheet.b], axis=1), 'two columns named "b"'),
    ):
        frame.to_csv("filled.csv", index=False)
        assert message in command("fit filled.csv")[2]


def test_a_decimal_comma_among_commas_is_no_extra_column(command, sheet):
    Path("filled.csv").write_text(sheet.to_csv(index=False).replace(".", ",", 1))
    assert "row 2 does not line up" in command("fit filled.csv")[2]


def test_the_response_is_named(command, sheet):
    sheet.set_axis(["id", "x", "y", "w", "z", "notes"], axis=1).assign(notes="").to_csv(
        "t.csv", index=False
    )
    _, out, err = command("fit t.csv")
    assert 'response "y"' in out
    assert "--response" in err
    found, _ = fitted(command, sheet[["response"]].set_axis(["reading"], axis=1))
    assert found["names"] == ["mean"]
    assert_allclose(found["ols_theta"], [sheet.response.mean()])


def test_a_nonlinear_sheet_is_never_fitted_as_linear(command):
    model = sls.regression(lambda x, p: p[0] * x / (p[1] + x), [1, 25], range(151))
    sls.save("s.csv", sls.plan(model, 8, 0.5))
    assert "  optimal" in command("certify s.csv")[1]
    frame = pd.read_csv("s.csv").assign(response=np.arange(8))
    for form in (frame, frame.drop(columns="format"), frame.drop(columns=["format", "run"])):
        form.to_csv("filled.csv", index=False)
        assert "nonlinear model" in command("fit filled.csv")[2]


def through_a_spreadsheet(name):
    """Sorted, with 15 digits, semicolons and a column of remarks."""
    header, *rows = csv.reader(Path(name).read_text().splitlines())

    def shown(cell):
        return (
            f"{float(cell):.15g}".replace(".", ",")
            if cell[-1:].isdigit() and cell[0] != "s"
            else cell
        )

    with open(name, "w", newline="", encoding="utf-8-sig") as stream:
        rows = (["seen", *map(shown, row)] for row in sorted(rows, key=lambda row: row[-3:-1]))
        csv.writer(stream, delimiter=";").writerows([["check", *header], *rows])


@pytest.mark.parametrize("name", ["d.json", "d.csv"])
@pytest.mark.parametrize(
    "line",
    [
        "solve --loads 1:6 --limit 10 --t 0.5,0.7",
        "solve --loads 0.1,0.2,0.3 --limit 0.3 --t 0.5 --criterion I --reduce",
        "solve --q 3,4 --space ternary --t 0.5 --criterion A",
        "solve --q 4 --linear 1,-1,0,0 --t 0.5",
        "solve --candidates years.csv --t 0.5 --criterion A",
        "plan --q 6 --runs 20 --t 0.5 --criterion A",
        "plan --candidates many.csv --runs 2 --t 0",
    ],
)
def test_a_file_knows_its_problem(command, line, name):
    np.savetxt("years.csv", np.linspace(1990, 2020, 62)[:, None] ** np.arange(4), delimiter=",")
    np.savetxt("many.csv", np.vstack([np.random.default_rng(0).random((5000, 2)), 9 * np.eye(2)]))
    assert command(f"{line} --out {name}")[0] == 0
    Path("years.csv").unlink()
    if name == "d.csv":
        through_a_spreadsheet(name)
    status, out, err = command(f"certify {name}")
    assert status == 0, out + err
    for other in (
        ("--t 0.999 --criterion D", "--criterion I --t 0.9999") if "--loads 1" in line else ()
    ):
        assert command(f"certify {name} {other}")[0] == 1


def test_options_win_over_the_file(command):
    command("solve --loads 1:6 --limit 10 --t 0.5 --out pan.json")
    assert [command(f"certify pan.json {x}")[0] for x in ("", "--q 6", "--limit 12")] == [0, 1, 1]
    sls.save("again.csv", sls.load("pan.json"))
    assert command("certify again.csv")[0] == 0


def test_a_space_that_is_not_in_the_file_is_asked_for(command, monkeypatch):
    Path("x.csv").write_text("a,b\n1,0\n0,1\n1,1\n")
    monkeypatch.setattr(results.plan_problem_record, "__defaults__", (2,))
    command("plan --candidates x.csv --runs 3 --t 0 --out s.csv")
    assert "give --candidates" in command("certify s.csv")[2]
    assert command("certify s.csv --candidates x.csv")[0] == 0


def test_certify_matches_columns_by_name(command):
    Path("x.csv").write_text("a,b\n1,0\n0,5\n0.5,0.5\n")
    Path("d.csv").write_text("b,a\n0,1\n5,0\n")
    assert command("certify d.csv --candidates x.csv --t 0")[0] == 0
    Path("k.csv").write_text("b,a\n1,0\n")
    found = json.loads(command("solve --candidates x.csv --t 0 --linear k.csv --json")[1])
    assert_allclose(found["results"][0]["value"], -1 / 25)


def test_labels_that_repeat_are_not_taken_for_a_factor_in_silence(command):
    rows = [
        f"{metal},{heat},{time}" for metal in ("Pd", "Pt", "Ni") for heat, time in ((1, 5), (3, 2))
    ]
    Path("x.csv").write_text("\n".join(["catalyst,temp,time", *rows]))
    assert "labels repeat (Pd, Pt, Ni)" in command("plan --candidates x.csv --t 0 --runs 6")[2]


def test_a_reduced_design_has_its_own_figures(command):
    for options in ("--loads 1:7 --limit 13", "--q 22"):
        command(f"solve {options} --t 0.99 --reduce --out d.json")
        (saved,) = sls.load("d.json")
        again = json.loads(command("certify d.json --json")[1])["certificates"][0]
        assert again["value"] == saved.value
        assert saved.converged
        assert again["optimal"]
