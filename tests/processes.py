"""Start Python or the command in a process of its own."""

import os
import signal
import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "sls_jax"]


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def start(line, **environment):
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [*COMMAND, *line.split()], env=os.environ | environment, stdout=pipe, stderr=pipe, text=True
    )


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)
