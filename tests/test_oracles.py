"""The oracles stay independent of the code that they check, and need no test runner."""

import pkgutil
import subprocess
import sys
from pathlib import Path

import oracles

ROOT = Path(__file__).parent.parent


def modules_loaded_by(names):
    """The modules that a new process holds once it has imported these oracles."""
    code = f"import sys; from oracles import {', '.join(names)}; print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()


def test_the_arithmetic_imports_nothing_from_the_package():
    names = ["equations", "high_precision", "batched_fits", "error_laws"]
    assert "sls_jax" not in modules_loaded_by(names)


def test_no_oracle_needs_pytest_or_the_tests():
    names = [module.name for module in pkgutil.iter_modules(oracles.__path__)]
    assert not {"pytest", "tests"} & set(modules_loaded_by(names))
