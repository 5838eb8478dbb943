"""The examples in the docs and in the docstrings run, and print what they show."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import sls_jax
from tests.support.marks import on_loopback
from tests.support.processes import COMMAND, free_address

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def settled(text):
    """Gaps at rounding level, and the last digits of a float, differ between machines."""
    text = re.sub(r"\d(\.\d+)?e-(09|1\d)|0\.0e\+00|(?<=\"gap\": )0\.0", "tiny", text)
    return re.sub(r"(\.\d{9})\d+", r"\1", text)


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(settled(want), settled(got), optionflags)


# Stand-ins for Slurm, which start two tasks on loopback, and the command itself.
PROGRAMS = {
    "sbatch": 'output="${2#*=}"; shift 2; bash "$@" >"$output"; echo Submitted',
    "srun": """export SLURM_JOB_ID=7 SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2
        SLURM_PROCID=1 SLURM_LOCALID=1 "$@" &
        SLURM_PROCID=0 SLURM_LOCALID=0 "$@" && wait $!""",
    "sls-jax": f'exec {shlex.join(COMMAND)} "$@"',
}


def in_a_shell(line, page):
    Path("sweep.sh").write_text(blocks(page, "sh")[0])
    for name, script in PROGRAMS.items():
        Path(name).write_text(f"#!/bin/bash -e\n{script}\n")
        Path(name).chmod(0o700)
    own = {
        "PATH": f"{Path.cwd()}:{os.environ['PATH']}",
        "JAX_COORDINATOR_PORT": free_address()[10:],
    }
    done = subprocess.run(line, shell=True, env=os.environ | own, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.name, marks=[on_loopback] * (x.stem == "cluster")) for x in PAGES],
)
def test_page(page, command):
    shutil.copytree(ROOT / "docs" / "data", ".", dirs_exist_ok=True)
    for example in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]:
        line, _, shown = example.partition("\n")
        is_ours = line.startswith("sls-jax ")
        status, out, errors = command(line[8:]) if is_ours else in_a_shell(line, page)
        assert status == 0, errors
        assert Checker().check_output(shown, out, FLAGS), out
    python = "".join(blocks(page, "pycon"))
    session = doctest.DocTestParser().get_doctest(python, {}, page.name, "", 0)
    assert doctest.DocTestRunner(Checker(), optionflags=FLAGS).run(session).failed == 0
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles
        ]


def test_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [found.name for found in pkgutil.walk_packages(sls_jax.__path__, "sls_jax.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    results = [doctest.testmod(module, optionflags=FLAGS) for module in modules]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0


def test_the_reference_names_exactly_what_is_public_and_each_has_an_example():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    sections = re.split(r"## `sls\.\w+`", reference)
    for module, section in zip((sls_jax, sls_jax.theory, sls_jax.plots), sections, strict=True):
        public = {x for x in module.__all__ if not inspect.ismodule(getattr(module, x))}
        called = re.findall(r"`(\w+)\(", section)
        types = re.findall(r"^\| `([A-Z]\w+)", section, re.MULTILINE)
        assert public <= {*called, *types} <= public | {*sls_jax.__all__, "help", "mean"}
        assert all(">>>" in getattr(module, name).__doc__ for name in public)
