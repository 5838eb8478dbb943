import importlib
import os
import platform
import sys
import warnings
from importlib.metadata import version

NAMES = (
    "kernel",
    "accelerated",
    "scan",
    "peers",
    "limits",
    "scenarios",
    "plans",
    "commands",
    "reading",
    "estimator",
    "nist",
    "trust",
    "kills",
)
ON_REQUEST = ("against", "gpu-program")

if __name__ == "__main__":
    chosen = sys.argv[1:] or NAMES
    if not set(chosen) <= {*NAMES, *ON_REQUEST}:
        sys.exit(f"choose from: {', '.join(NAMES + ON_REQUEST)}")
    warnings.filterwarnings("ignore", ".*did not converge")  # Timed runs are cut short on purpose.
    software = f"Python {platform.python_version()}, jax {version('jax')}"
    print(f"{platform.machine()}, {os.cpu_count()} cores, {software}")
    for name in chosen:
        importlib.import_module(f"bench.{name.replace('-', '_')}").main()
