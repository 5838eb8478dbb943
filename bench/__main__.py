import importlib
import os
import platform
import sys
import warnings
from importlib.metadata import version

NAMES = ("kernel", "scan", "peers", "commands", "estimator")

chosen = sys.argv[1:] or NAMES
if not set(chosen) <= set(NAMES):
    sys.exit(f"choose from: {', '.join(NAMES)}")
warnings.filterwarnings("ignore", ".*did not converge")  # Timed runs are cut short on purpose.
print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, jax {version('jax')}"
)
for name in chosen:
    importlib.import_module(f"bench.{name}").main()
