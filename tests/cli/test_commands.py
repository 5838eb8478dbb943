"""Each command from end to end, with its output, its status and its compilation cache."""

import csv
import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sls_jax as sls
from sls_jax.cli import main
from tests.support.processes import COMMAND, ended, python, start


@pytest.mark.parametrize("more", ["", "--accelerate"])
def test_the_main_job_with_the_optimising_compiler(more):
    line = f"solve --q 16 --t 0:0.9:0.1 --criterion D --method multiplicative {more}"
    ((status, out, err),) = ended([start(line, XLA_FLAGS="")])
    rows = [line.split() for line in out.splitlines() if "converged" in line]
    exact = sls.sweep(sls.binary(16), np.arange(10) / 10)
    assert (status, err) == (0, "")
    assert_allclose([[float(x) for x in row[:2]] for row in rows], [[e.t, e.value] for e in exact])


def test_json_for_several_q(command):
    status, out, _ = command("solve --q 3,4 --q 1000 --t 0.5,0.1 --criterion A --json")
    content = json.loads(out)
    assert (status, content["format_version"]) == (0, 2)
    assert [(r["q"], r["t"]) for r in content["results"]][:3] == [(3, 0.5), (3, 0.1), (4, 0.5)]
    assert {"value", "gap", "efficiency_bound", "converged", "iterations"} < set(
        content["results"][5]
    )


def test_not_converging_is_status_1(command):
    status, out, err = command("solve --q 5 --t 0.5 --method multiplicative --max-iter 3")
    assert status == 1
    assert "max_iter" in out
    assert "did not converge" in err


def test_reduce_prints_a_design_to_weigh(command):
    _, out, _ = command("solve --t 0.2 --reduce --names a,b,c,d,e,f")
    assert re.search(r"weight +a +b", out)
    assert len(re.findall(r"^0\.142857( +[01]){6}$", out, re.MULTILINE)) == 7


def test_from_a_plan_to_a_fit(command):
    assert command("plan --runs 400 --t 0.5 --names a,b,=c --out sheet.csv")[0] == 0
    rows = list(csv.reader(Path("sheet.csv").read_text().splitlines()))
    assert rows[0] == ["run", "a", "b", "'=c", "response", "format"]
    status, _, err = command("fit sheet.csv")
    assert status == 2
    assert 'row 2, column 5 ("response") is empty' in err

    X = np.array([row[1:4] for row in rows[1:]], float)
    y = X @ [10, 20, 30] + np.random.default_rng(0).exponential(size=400) - 1
    for row, value in zip(rows[1:], y, strict=True):
        row[4] = str(value).replace(".", ",")
    Path("sheet.csv").write_text("\r\n".join(map(";".join, rows)), encoding="utf-16")
    status, out, _ = command("fit sheet.csv --json --out fit.csv")
    found = json.loads(out)["fit"]
    assert (status, found["names"]) == (0, ["a", "b", "=c"])
    assert_allclose([*found["theta"], found["t"]], [*sls.fit(X, y).theta, sls.fit(X, y).t])
    assert "'=c," in Path("fit.csv").read_text()
    assert "95% interval" in command("fit sheet.csv")[1]
    assert "already holds responses" in command("plan --q 3 --runs 6 --t 0 --out sheet.csv")[2]


def test_candidates_from_a_file(command):
    Path("x.csv").write_text("\n".join(["dose,one,x", *(f"d{k},1,{k}" for k in range(5))]))
    status, out, err = command("solve --candidates x.csv --t 0,0.5 --out d.json")
    assert status == 0
    assert "the same design" in out
    assert "intercept" in err
    assert command("certify d.json --candidates x.csv")[0] == 0
    assert "not in binary(2)" in command("certify d.json --q 2")[2]
    assert command("plan --candidates x.csv --t 0 --runs 4")[1].count("d4") == 2
    value = json.loads(command("solve --candidates x.csv --t 0 --linear 0,1 --json")[1])
    assert_allclose(value["results"][0]["value"], -0.25)


def test_load_limits_and_certify(command):
    limits = "--loads 1:6 --limit 10 --loads 1,1,0,0,0,0 --limit 1"
    assert command(f"solve {limits} --t 0.5 --criterion A --out d.csv")[0] == 0
    assert command(f"certify d.csv {limits}")[0] == 0
    status, out, _ = command("certify d.csv --q 6 --json")
    assert status == 1
    assert 0 < json.loads(out)["certificates"][0]["efficiency_bound"] < 0.9
    Path("flat.txt").write_text("1 0 0\n1 1 0\n")
    assert "singular" in command("certify flat.txt --t 0")[1]


def test_gradcheck(command):
    status, out, _ = command("gradcheck --q 4 --t 0,0.5,0.9")
    assert (status, out.count("passed")) == (0, 4)


@pytest.mark.parametrize(
    "line", ["--help", "solve --help", "solve --q 9 --t 0.5", "solve --loads 1:9 --limit 20 --t 0"]
)
def test_help_and_small_problems_do_not_import_jax(line):
    code = "import sys; from sls_jax.cli.main import run_command\n"
    code += f"print(run_command({line.split()}), 'jax' in sys.modules)"
    assert python(code).split()[-2:] == ["0", "False"]


def test_the_help_shows_no_value_after_a_flag(command):
    (line,) = (x for x in command("solve --help")[1].splitlines() if "--reduce" in x)
    assert line.split("--reduce")[1].split()[0] == "Print"


def test_the_second_command_compiles_nothing(tmp_path):
    cache, line = tmp_path / "cache", "solve --q 3 --t 0.5 --method multiplicative"
    logs = [
        start(line, SLS_JAX_CACHE=str(cache), JAX_LOG_COMPILES="1").communicate()[1]
        for _ in range(2)
    ]
    assert "cache hit" not in logs[0]
    assert logs[1].count("cache hit") == logs[1].count("Finished XLA compilation") > 0
    assert cache.stat().st_mode & 0o777 == 0o700


def test_the_cache_is_bounded_and_private(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLS_JAX_CACHE": str(tmp_path)})
    monkeypatch.setattr(main, "MAX_CACHE_BYTES", 25)
    for age in range(4):
        (path := tmp_path / f"jit_f-{str(age) * 64}-cache").write_text("ten bytes.")
        os.utime(path, (100 - age, 100 - age))
    (tmp_path / "notes.txt").write_text("not an entry of the cache" * 9)
    tmp_path.chmod(0o777)
    main.use_compilation_cache()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
    tmp_path.chmod(0o700)
    main.use_compilation_cache()
    assert sorted(path.name[:7] for path in tmp_path.iterdir()) == ["jit_f-0", "jit_f-1", "notes.t"]


def test_a_terminal_gets_a_progress_bar():
    main, terminal = os.openpty()
    line = "solve --loads 1:9 --limit 20 --t 0,0.5"
    subprocess.run(
        [*COMMAND, *line.split()], stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=True
    )
    assert "100%" in os.read(main, 2**16).decode()
    os.close(main)
    os.close(terminal)
