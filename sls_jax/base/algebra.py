"""Linear algebra that runs on NumPy arrays at once, and on JAX arrays under any transformation.

Importing JAX takes longer than solving a small problem, so the modules on the path of the closed
form and of Newton's method import it only where they compile something.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

# The same formulas serve the host and the device.
if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
    Scalar: TypeAlias = Array | float
else:
    Array = Scalar = np.ndarray

EPSILON = float(np.finfo(np.float64).eps)
_ON_HOST = (np.ndarray, np.generic, int, float, list, tuple, range)


def array_namespace(*arrays: Scalar) -> ModuleType:
    """jax.numpy if any argument belongs to JAX, and otherwise NumPy."""
    for array in arrays:
        if not isinstance(array, _ON_HOST):
            return import_module("jax.numpy")
    return np


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision; GPUs otherwise round float32 operands to TF32."""
    xp = array_namespace(left, right)
    return left @ right if xp is np else xp.matmul(left, right, precision="highest")


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    return array_namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)


def stack_with_padding(arrays: list[np.ndarray], filler: int) -> np.ndarray:
    """The arrays stacked, with the shorter ones filled out."""
    shape = (len(arrays), max(map(len, arrays)), *arrays[0].shape[1:])
    stack = np.full(shape, filler, arrays[0].dtype)
    for target, array in zip(stack, arrays, strict=True):
        target[: len(array)] = array
    return stack


def log_product(values: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "..."]:
    """The logarithm of the size of a product, rounded once and with no overflow."""
    fractions, powers = np.frexp(np.abs(values))
    fraction, power = np.ones(values.shape[:-1]), powers.sum(-1)
    for first in range(0, values.shape[-1], 512):
        fraction, carry = np.frexp(fraction * fractions[..., first : first + 512].prod(-1))
        power = power + carry
    return np.log(2 * fraction) + (power - 1) * np.log(2)


def whiten(matrix: Array) -> tuple[Array, Array]:
    """W with W'W equal to the inverse of a positive definite matrix, and the matrix's pivots.

    Applying W and then W' stays accurate near singularity, where the inverse itself does not. The
    pivots multiply to the determinant. If one is not positive, W means nothing.
    """
    if array_namespace(matrix) is not np:
        import jax

        return jax.lax.platform_dependent(matrix, cuda=whiten_by_cholesky, default=_eliminate)
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.zeros_like(matrix), np.zeros(len(matrix))
        halves, pivots = zip(*map(whiten, matrix), strict=True)  # One may not spoil its batch.
        return np.stack(halves), np.stack(pivots)
    return np.linalg.inv(factor), diagonal(factor) ** 2


def qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, from blocks of rows that fit in the cache."""
    step = max(1024, 8 * matrix.shape[1])
    if len(matrix) <= step:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return qr_triangle(
        np.vstack([qr_triangle(matrix[k : k + step]) for k in range(0, len(matrix), step)])
    )


def whiten_by_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`whiten` in one library call. On a GPU, a loop would launch kernels for every column.

    If L is the Cholesky factor of H, that of [[H, I], [I, huge]] has the inverse of L' below L.
    """
    import jax
    import jax.numpy as jnp

    size, huge = len(matrix), float(jnp.finfo(matrix.dtype).max) ** 0.75
    border = np.kron([[0, 1], [1, huge]], np.eye(size)).astype(matrix.dtype)
    bordered = jnp.pad(matrix, (0, size)) + border
    # Transposed, it is already laid out as cuSOLVER wants it.
    factor = jax.lax.linalg.cholesky(bordered.T, symmetrize_input=False)
    return factor[size:, :size].T, jnp.diagonal(factor)[:size] ** 2


def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """Gaussian elimination in plain jnp, because batched LAPACK calls can deadlock on CPU."""
    import jax
    import jax.numpy as jnp

    size = len(matrix)
    positions = jnp.arange(size)
    identity = np.eye(size, dtype=matrix.dtype)

    def clear_below(k: Array, work: Array) -> Array:
        # Each cleared column makes room for a column of the row operations done so far.
        row, here, below = work[k], positions == k, positions > k
        change = outer(jnp.where(below, row / row[k], 0), jnp.where(here, 1, row))
        return jnp.where(outer(below, here), 0, work) - change

    work = jax.lax.fori_loop(0, size - 1, clear_below, matrix)
    pivots = (work * identity).sum(1)
    return (jnp.tril(work, -1) + identity) * jax.lax.rsqrt(pivots)[:, None], pivots


@cache
def _blas(scipy_loaded: bool) -> ThreadpoolController:
    """A controller sees only the libraries loaded before it, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More threads make the small matrices here far slower, most of all on a busy machine."""
    with _blas("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield
