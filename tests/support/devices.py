"""Stand-ins for a GPU, and for a large cube."""

from contextlib import contextmanager
from unittest import mock


@contextmanager
def as_on_a_gpu():
    """Make the multiplicative method take a GPU's kernel and a GPU's placement, on the CPU."""
    with mock.patch("sls_jax.solvers.working.WorkingProblem.platform", "gpu"):
        yield


@contextmanager
def as_a_large_cube():
    """Make an accelerated sweep treat any cube as it does a large one, in many short calls.

    It then takes its steps from Python, by matrix products where it can, and its designs keep their
    exponent and not their masses.
    """
    from sls_jax.solvers.multiplicative import exponent_batches, placement

    with (
        mock.patch.dict(placement.MAX_LOOPED_POINTS, cpu=0, other=0),
        mock.patch.object(placement, "MIN_SHARDED_POINTS", 0),
        mock.patch.dict(exponent_batches._WORK_PER_CALL, cpu=1, other=1),
        mock.patch("sls_jax.solvers.dense.MAX_LISTED_EXTENT", 0),
    ):
        yield
