"""What differs on Windows, by simulation: arguments, files that are open, and pipes."""

import builtins
import io
import json
import ntpath
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import sls_jax as sls
from sls_jax.cli.main import run_command
from tests.support.processes import COMMAND

SOLVE = "solve --q 3 --t 0.5"


def denied(*_, **__):
    raise PermissionError(13, "Permission denied")


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_arguments_arrive_as_typed(command, monkeypatch, capsys):
    """typer and click expand arguments where `os.name` is "nt", by the rules of `os.path`."""
    windows = SimpleNamespace(**vars(os) | {"name": "nt", "path": ntpath})
    for name in ("typer.core", "typer._click.utils", "click.core", "click.utils"):
        if name in sys.modules:
            monkeypatch.setattr(sys.modules[name], "os", windows)
    monkeypatch.setenv("USERPROFILE", r"C:\Users\ann")
    monkeypatch.setenv("USERNAME", "ann")
    Path("b=from a file").touch()
    line = ["plan", "--model", "~ a + b", "--factor", "a=%USERNAME%,x", "--factor", "b=*,*e"]
    monkeypatch.setattr("sys.argv", ["sls-jax", *line, "--runs", "4", "--t", "0", "--json"])
    assert run_command() == 0
    space = json.loads(capsys.readouterr().out)["problems"][0]["space"]
    assert space["text"] == "~ a + b"
    assert [factor["levels"] for factor in space["factors"]] == [["%USERNAME%", "x"], ["*", "*e"]]


@pytest.mark.parametrize("shares_writing", [False, True])
@pytest.mark.parametrize("option", ["--out d.csv", "--plot d.png"])
def test_an_open_file_is_refused_before_the_work(command, monkeypatch, option, shares_writing):
    name = option.split()[1]
    Path(name).write_text("mine")
    real_open = builtins.open

    def locked_open(file, mode="r", *others, **options):
        if str(file).endswith(name) and mode != "rb" and not shares_writing:
            denied()
        return real_open(file, mode, *others, **options)

    monkeypatch.setattr("builtins.open", locked_open)
    monkeypatch.setattr("os.rename", denied)
    monkeypatch.setattr("os.replace", denied)
    status, out, err = command(f"{SOLVE} {option}")
    assert (status, out, "close it" in err) == (2, "", True)
    if name == "d.csv":
        with pytest.raises(ValueError, match="close it"):
            sls.save(name, sls.theory.p_odd(3))
    assert files() == {name: b"mine"}


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_a_file_opened_during_the_work_leaves_no_copy(command, monkeypatch, platform):
    Path("d.csv").write_text("mine")
    monkeypatch.setattr("sls_jax.files.saving.sys", SimpleNamespace(platform=platform))
    with monkeypatch.context() as patch:
        patch.setattr("os.replace", denied)
        status, out, err = command(f"{SOLVE} --out d.csv")
    assert (status, "converged" in out, "close it" in err) == (2, True, True)
    assert files() == {"d.csv": b"mine"}
    assert command(f"{SOLVE} --out d.csv")[0] == 0
    assert files()["d.kept.csv"] == b"mine"


def test_a_file_held_for_a_moment_is_still_replaced(command, monkeypatch):
    attempts = iter([denied, os.replace])
    monkeypatch.setattr("os.replace", lambda *paths: next(attempts)(*paths))
    assert command(f"{SOLVE} --out d.csv")[0] == 0
    assert list(files()) == ["d.csv"]


def test_a_pipe_that_claims_to_be_seekable(command, monkeypatch):
    class Pipe(io.BytesIO):
        def seek(self, *_):
            raise OSError(22, "Invalid argument")

    stdin = SimpleNamespace(buffer=Pipe(b"a,b\r\n1,0\r\n0,1\r\n"), isatty=lambda: False)
    monkeypatch.setattr("sys.stdin", stdin)
    assert command("solve --candidates - --t 0")[0] == 0


def test_names_stay_apart_in_a_narrow_code_page():
    line = ["plan", "--names", "\u03b1,\u03b2", "--runs", "3", "--t", "0"]
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.run([*COMMAND, *line], env=narrow, capture_output=True, check=True).stdout
    assert rb"\u03b1" in printed
    assert rb"\u03b2" in printed
