import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from sls_jax.cli.main import run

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


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Commands that tests start share a compilation cache, and leave the user's alone."""
    os.environ["SLS_JAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run sls-jax in this process and in a scratch folder; return the status and both streams."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        status = run(line.split())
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
