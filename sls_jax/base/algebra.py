"""Linear algebra that runs on NumPy arrays at once, and on JAX arrays under any transformation.

Importing JAX takes longer than solving a small problem, so the modules on the path of the closed
form and of Newton's method import it only where they compile something.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

# A NumPy array, a JAX array or a tracer: the same formulas serve the host and the device.
Array: TypeAlias = Any

EPSILON = float(np.finfo(np.float64).eps)


def namespace(*arrays: Array) -> Any:
    """jax.numpy if any argument belongs to JAX, and otherwise NumPy."""
    jax_array = getattr(sys.modules.get("jax"), "Array", ())
    return sys.modules["jax.numpy"] if any(isinstance(x, jax_array) for x in arrays) else np


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision; GPUs otherwise round float32 operands to TF32."""
    xp = namespace(left, right)
    return left @ right if xp is np else xp.matmul(left, right, precision="highest")


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    return namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix and its pivots, whose product is the determinant.

    Any other matrix gets a pivot that is not positive, and an inverse that means nothing.
    """
    if namespace(matrix) is not np:
        return _eliminate(matrix)
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.zeros_like(matrix), np.zeros(matrix.shape[:-1])
    half = np.linalg.inv(factor)
    return half.mT @ half, diagonal(factor) ** 2


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan in plain jnp, because batched LAPACK calls can deadlock on CPU."""
    import jax
    import jax.numpy as jnp

    positions = jnp.arange(matrix.shape[0], dtype=jnp.int32)

    def sweep(work: Array, k: Array) -> tuple[Array, Array]:
        here = positions == k
        pivot = work[k, k]
        row = jnp.where(here, -1, work[k])
        return jnp.where(here[:, None] | here[None, :], 0, work) - outer(row, row) / pivot, pivot

    negated_inverse, pivots = jax.lax.scan(sweep, matrix, positions)
    return -negated_inverse, pivots


@cache
def _blas(scipy_loaded: bool) -> ThreadpoolController:
    """A controller sees only the libraries loaded before it, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More threads make the small matrices here far slower, most of all on a busy machine."""
    with _blas("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield
