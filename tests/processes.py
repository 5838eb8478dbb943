"""Start Python or the command in a process of its own."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

COMMAND = [sys.executable, "-m", "sls_jax"]


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def start(line, before="", **environment):
    """`before` is Python that runs first, in the command's process."""
    pipe = subprocess.PIPE
    patched = [sys.executable, "-c", f"{before}\nfrom sls_jax.cli.main import main\nmain()"]
    return subprocess.Popen(
        [*(patched if before else COMMAND), *line.split()],
        env=os.environ | environment,
        stdout=pipe,
        stderr=pipe,
        text=True,
    )


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def ended(processes, seconds=200):
    """The status and the two streams of each."""
    try:
        streams = [process.communicate(timeout=seconds) for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [(x.returncode, *each) for x, each in zip(processes, streams, strict=True)]


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def host_name_is_loopback():
    """JAX's CPU collectives listen on the address of the host's name."""
    hosts = Path("/etc/hosts").read_text().splitlines() if Path("/etc/hosts").exists() else []
    mine = [line for line in hosts if socket.gethostname() in line.split()[1:]]
    return bool(mine) and all(line.startswith("127.") for line in mine)


on_loopback = pytest.mark.skipif(not host_name_is_loopback(), reason="would leave loopback")


@contextmanager
def as_on_a_gpu():
    """The multiplicative method takes a GPU's kernel and a GPU's placement, on the CPU."""
    with mock.patch("sls_jax.solvers.working.WorkingProblem.platform", "gpu"):
        yield
