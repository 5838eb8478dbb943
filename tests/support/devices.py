"""A stand-in for a GPU."""

from contextlib import contextmanager
from unittest import mock


@contextmanager
def as_on_a_gpu():
    """Make the multiplicative method take a GPU's kernel and a GPU's placement, on the CPU."""
    with mock.patch("sls_jax.solvers.working.WorkingProblem.platform", "gpu"):
        yield
