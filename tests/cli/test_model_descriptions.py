"""What plan, solve and certify say of the model that they read, and of what they have shown."""

import json
from pathlib import Path

import pytest

RATE = '--model "top * dose / (half + dose)" --factor dose=0:150 --theta top=1,half=25'


def test_a_plan_shows_its_model_and_has_no_notes(command):
    line = 'plan --model "~ resin + heat" --factor resin=epoxy,acrylic --factor heat=20,80 --t 0.5'
    status, out, err = command(f"{line} --runs 8")
    assert (status, err) == (0, "")
    assert out.splitlines()[1:5] == [
        "Model: ~ resin + heat",
        "Parameters (3): Intercept, resin[T.acrylic], heat",
        "Numbers: heat (20 to 80)",
        "Levels of resin: epoxy (reference), acrylic",
    ]
    assert "the same for every t" in out
    _, out, err = command(f"{line} --runs 4 --json")
    assert json.loads(out)["plan"]["efficiency"] == pytest.approx(1)
    assert "fit needs at least 6 runs" in err


@pytest.mark.parametrize("name", ["plan --runs 6", "solve --maximin", "certify runs.csv"])
def test_a_suspect_factor_gets_one_note_whatever_the_guesses(command, name):
    Path("runs.csv").write_text("x,c\n1,5\n2,5\n")
    model = '--model "c * exp(-k * x)" --factor x=1,2,3 --factor c=5 --theta k=1 --theta k=2'
    _, out, err = command(f"{name} {model} --t 0.5")
    assert out
    assert err.startswith('note: The factor "c" never varies')
    assert err.count("\n") == 1


def test_a_sheet_that_is_read_back_repeats_no_note(command):
    _, _, err = command("plan --model ~c --factor c=5%,10% --t 0 --runs 6 --out s.csv")
    assert err.count("taken as text") == 1
    assert command("certify s.csv")[2] == ""


@pytest.mark.parametrize("ending", ["csv", "json"])
@pytest.mark.parametrize(
    "problem",
    [
        "--q 4 --t 0.5 --runs 7",
        "--q 4 --t 0,0.95 --runs 7 --criterion A",
        '--model "~ x + I(x^2)" --factor x=0:4:1 --t 0.5 --runs 7 --criterion I',
    ],
)
def test_certify_gives_a_plan_the_efficiency_that_plan_gave(command, problem, ending):
    planned = json.loads(command(f"plan {problem} --json --out s.{ending}")[1])["plan"]
    (entry,) = json.loads(command(f"certify s.{ending} --json")[1])["certificates"]
    assert entry["efficiency"] == pytest.approx(planned["efficiency"], rel=1e-9)
    status, out, _ = command(f"certify s.{ending}")
    assert status == 1
    assert f"{planned['efficiency']:.2%}" in out
    assert "whole runs" in out


def test_a_result_on_an_interval_says_that_it_rests_on_a_search(command):
    assert "no proof" in command(f"solve {RATE} --t 0.5 --out d.json")[1]
    status, out, _ = command("certify d.json")
    assert status == 0
    assert "optimal by search" in out
    assert "no proof" in out
    assert "plan" not in out
