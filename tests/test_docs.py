"""The examples in the docs and in the docstrings run, and print what they show."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
from pathlib import Path

import pytest

import sls_jax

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, command):
    shutil.copytree(ROOT / "docs" / "data", ".", dirs_exist_ok=True)
    for example in "".join(blocks(page, "console")).split("$ sls-jax ")[1:]:
        line, _, shown = example.partition("\n")
        status, out, _ = command(line)
        assert status == 0
        assert Checker().check_output(shown, out, FLAGS), out
    python = "".join(blocks(page, "pycon"))
    session = doctest.DocTestParser().get_doctest(python, {}, page.name, "", 0)
    assert doctest.DocTestRunner(Checker(), optionflags=FLAGS).run(session).failed == 0
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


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
        assert {*called, *types} - {"help", "mean"} == public
        assert all(">>>" in getattr(module, name).__doc__ for name in public)
