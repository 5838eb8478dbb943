"""Linear algebra that runs on NumPy arrays at once, and on JAX arrays under any transformation."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

# A NumPy array, a JAX array or a tracer: the same formulas serve the host and the device.
Array: TypeAlias = Any

EPSILON = float(np.finfo(np.float64).eps)


def namespace(*arrays: Array) -> Any:
    """jax.numpy if any argument belongs to JAX, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision; GPUs otherwise round float32 operands to TF32."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    return namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix and its pivots, whose product is the determinant.

    Any other matrix gets a pivot that is not positive, and an inverse that means nothing.
    """
    if namespace(matrix) is jnp:
        return _eliminate(matrix)
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.zeros_like(matrix), np.zeros(matrix.shape[:-1])
    half = np.linalg.inv(factor)
    return half.mT @ half, diagonal(factor) ** 2


def _eliminate(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Gauss-Jordan in plain jnp, because batched LAPACK calls can deadlock on CPU.
    positions = jnp.arange(matrix.shape[0], dtype=jnp.int32)

    def sweep(work: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        here = positions == k
        pivot = work[k, k]
        row = jnp.where(here, -1, work[k])
        return jnp.where(here[:, None] | here[None, :], 0, work) - outer(row, row) / pivot, pivot

    negated_inverse, pivots = jax.lax.scan(sweep, matrix, positions)
    return -negated_inverse, pivots


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # SciPy brings its own BLAS, which must be loaded to be seen.

    return ThreadpoolController()


@contextmanager
def host_precision() -> Iterator[None]:
    """float64 for this thread alone, and one BLAS thread: more make small matrices far slower."""
    with jax.enable_x64(True), _blas().limit(limits=1, user_api="blas"):
        yield
