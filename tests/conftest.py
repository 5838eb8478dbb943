"""Settings and fixtures for all the tests."""

import gc
import os
import shlex
import signal

import jax
import pytest
from hypothesis import HealthCheck, settings

from sls_jax.cli.main import run_command
from sls_jax.solvers.checkpoint import Checkpoint
from tests.support.compiler import use_quick_compiler

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    """Set XLA_FLAGS, even to nothing, to test with the compiler that users get."""
    gc.set_threshold(200_000)
    # A shell's background job ignores Ctrl-C, and the commands that tests start would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    use_quick_compiler()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Commands that tests start share a compilation cache, and leave the user's alone."""
    os.environ["SLS_JAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    """Small plans never meet this budget. bench/ measures large ones, with the whole of theirs."""
    monkeypatch.setattr("sls_jax.plans.search._MAX_WORK", 3e5)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run sls-jax in this process and in a scratch folder; return the status and both streams."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        status = run_command(shlex.split(line) if '"' in line else line.split())
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles during the test."""
    events = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def with_every_save(monkeypatch):
    """Make a call that saves at every turn; return its result, and the bytes of each checkpoint."""

    def call(work):
        saves = []
        save = Checkpoint.save

        def keep(self, finished, running):
            save(self, finished, running)
            saves.append(self._path.read_bytes())

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "is_due", lambda *_: True)
            patch.setattr(Checkpoint, "save", keep)
            return work(), saves

    return call
