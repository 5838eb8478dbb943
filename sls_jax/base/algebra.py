"""Linear algebra that runs directly on NumPy arrays, and on JAX arrays under any transformation.

Importing JAX takes longer than solving a small problem. So this module, like the others on the
path of the closed form and of Newton's method, imports JAX only where something is compiled.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

# An Array belongs to NumPy or to JAX, since the same formulas serve the host and the device.
if TYPE_CHECKING:
    import jax

    Array: TypeAlias = np.ndarray | jax.Array
    Scalar: TypeAlias = Array | float
else:
    Array = np.ndarray
    Scalar = np.ndarray

# The machine epsilon of float64, 2^-52.
EPSILON = float(np.finfo(np.float64).eps)
# A value of any other type is taken to belong to JAX.
_HOST_TYPES = (np.ndarray, np.generic, int, float, list, tuple, range)
# A product of this many numbers in [1/2, 1) cannot underflow.
_MAX_MANTISSAS_IN_PRODUCT = 512


def array_namespace(*arrays: Scalar) -> ModuleType:
    """The module jax.numpy if any argument belongs to JAX, and otherwise NumPy."""
    for array in arrays:
        if not isinstance(array, _HOST_TYPES):
            import jax.numpy

            return jax.numpy
    return np


def matmul(left: Array, right: Array) -> Array:
    """The matrix product at full precision; GPUs otherwise round float32 operands to TF32."""
    xp = array_namespace(left, right)
    return left @ right if xp is np else xp.matmul(left, right, precision="highest")


def outer(left: Array, right: Array) -> Array:
    """The outer product of two vectors, or of each pair in two batches of vectors."""
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    """The diagonal of a matrix, or of each matrix in a batch."""
    return array_namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)


def stack_with_padding(arrays: list[np.ndarray], filler: int) -> np.ndarray:
    """The arrays stacked along a new first axis, with `filler` after the end of the short ones."""
    shape = (len(arrays), max(map(len, arrays)), *arrays[0].shape[1:])
    stack = np.full(shape, filler, arrays[0].dtype)
    for target, array in zip(stack, arrays, strict=True):
        target[: len(array)] = array
    return stack


def log_product(values: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "..."]:
    """The logarithm of the absolute value of the product along the last axis.

    Mantissas are multiplied and binary exponents are added, so nothing overflows. Only one
    logarithm is taken and rounded, where a sum of logarithms would round each.
    """
    mantissas, exponents = np.frexp(np.abs(values))
    mantissa = np.ones(values.shape[:-1])
    exponent = exponents.sum(-1)
    for first in range(0, values.shape[-1], _MAX_MANTISSAS_IN_PRODUCT):
        block = mantissas[..., first : first + _MAX_MANTISSAS_IN_PRODUCT]
        mantissa, carry = np.frexp(mantissa * block.prod(-1))
        exponent = exponent + carry
    # With the mantissa in [1, 2), a product of exactly 1 has a logarithm of exactly 0.
    return np.log(2 * mantissa) + (exponent - 1) * np.log(2)


def qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """The triangle R of a QR factorisation, computed from blocks of rows that fit in the cache."""
    block_rows = max(1024, 8 * matrix.shape[1])
    if len(matrix) <= block_rows:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    triangles = [
        qr_triangle(matrix[first : first + block_rows])
        for first in range(0, len(matrix), block_rows)
    ]
    return qr_triangle(np.vstack(triangles))


def whiten(matrix: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor of a positive definite matrix, and the pivots of that matrix.

    The pivots are the squares of the diagonal entries of the Cholesky factor. Applying the inverse
    factor W and then W' stays accurate near singularity, where the inverse matrix itself does not.
    A NumPy argument may be a batch of matrices.

    Returns:
        The lower triangular W for which W'W is the inverse of the matrix, and the pivots, whose
        product is the determinant. If a pivot is not positive, W means nothing.
    """
    if array_namespace(matrix) is not np:
        import jax

        return jax.lax.platform_dependent(
            matrix, cuda=whiten_by_cholesky, default=_whiten_by_elimination
        )
    try:
        cholesky = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.zeros_like(matrix), np.zeros(len(matrix))
        # One matrix at a time, so that a singular one does not spoil the rest of its batch.
        inverse_factors, pivots = zip(*map(whiten, matrix), strict=True)
        return np.stack(inverse_factors), np.stack(pivots)
    return np.linalg.inv(cholesky), diagonal(cholesky) ** 2


def whiten_by_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The result of `whiten` for a JAX matrix, from a single Cholesky factorisation.

    This suits a GPU, where a loop would launch kernels for every column. If L is the Cholesky
    factor of the matrix H, then that of [[H, I], [I, huge I]] has the inverse of L' below L. The
    number `huge` serves only to make that bordered matrix positive definite.
    """
    import jax
    import jax.numpy as jnp

    size = len(matrix)
    huge = float(jnp.finfo(matrix.dtype).max) ** 0.75
    border = np.kron([[0, 1], [1, huge]], np.eye(size)).astype(matrix.dtype)
    bordered = jnp.pad(matrix, (0, size)) + border
    # The transpose is already laid out as cuSOLVER wants.
    cholesky = jax.lax.linalg.cholesky(bordered.T, symmetrize_input=False)
    return cholesky[size:, :size].T, jnp.diagonal(cholesky)[:size] ** 2


def _whiten_by_elimination(matrix: Array) -> tuple[Array, Array]:
    """The result of `whiten` for a JAX matrix, by Gaussian elimination.

    The elimination is written in plain jax.numpy because batched LAPACK calls can deadlock on CPU.
    """
    import jax
    import jax.numpy as jnp

    size = len(matrix)
    positions = jnp.arange(size)
    identity = np.eye(size, dtype=matrix.dtype)

    def clear_below(k: Array, work: Array) -> Array:
        """Subtract multiples of row k from the later rows, to clear column k below the pivot."""
        row = work[k]
        is_pivot = positions == k
        is_below = positions > k
        # What remains to be eliminated is symmetric, so row k can stand for column k.
        multipliers = jnp.where(is_below, row / row[k], 0)
        # Each cleared column makes room for a column of the row operations done so far.
        change = outer(multipliers, jnp.where(is_pivot, 1, row))
        return jnp.where(outer(is_below, is_pivot), 0, work) - change

    work = jax.lax.fori_loop(0, size - 1, clear_below, matrix)
    pivots = (work * identity).sum(1)
    row_operations = jnp.tril(work, -1) + identity
    return row_operations * jax.lax.rsqrt(pivots)[:, None], pivots


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block.

    More threads make the small matrices of this package far slower, most of all on a busy machine.
    """
    with _thread_controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_controller(scipy_loaded: bool) -> ThreadpoolController:
    """The controller of the thread pools of the libraries that are loaded.

    A controller sees only the libraries loaded before it, and SciPy brings a BLAS of its own. The
    argument is only the key of the cache, so that loading SciPy leads to a second controller.
    """
    return ThreadpoolController()
