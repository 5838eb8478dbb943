"""Flags that make XLA compile quickly, for programs that run once."""

import os
import subprocess
import sys

# Three quarters of the suite's time would go on optimising such programs.
QUICK_COMPILER = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)


def use_quick_compiler():
    """Set XLA_FLAGS for this process and its children, unless the user has set it."""
    if "XLA_FLAGS" not in os.environ:
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
        quick = os.environ | {"XLA_FLAGS": QUICK_COMPILER}
        is_known = subprocess.run(probe, env=quick, capture_output=True).returncode == 0
        os.environ["XLA_FLAGS"] = QUICK_COMPILER if is_known else ""
