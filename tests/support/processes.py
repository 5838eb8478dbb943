"""Start Python or the command in a process of its own."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "sls_jax"]


def python(code, **environment):
    """Run Python code in a new process, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def start(line, before="", **environment):
    """Start the command. `before` is Python that runs first, in the command's process."""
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
    """Wait for a condition, and fail if the process ends first."""
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def ended(processes, seconds=200):
    """Wait for the processes, and return the status and the two streams of each."""
    try:
        streams = [process.communicate(timeout=seconds) for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [(x.returncode, *each) for x, each in zip(processes, streams, strict=True)]


def free_address():
    """A loopback address with a port that is not in use."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def host_name_is_loopback():
    """Whether the host's name, on which JAX's CPU collectives listen, is a loopback address."""
    hosts = Path("/etc/hosts").read_text().splitlines() if Path("/etc/hosts").exists() else []
    mine = [line for line in hosts if socket.gethostname() in line.split()[1:]]
    return bool(mine) and all(line.startswith("127.") for line in mine)
