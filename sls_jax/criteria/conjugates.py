"""The algebra that the conjugates of a total variance and of Ds have in common.

Both depend on W = L L' only through the singular values of L'K, where K holds the targets. A
conjugate must never be too low, so it is computed from lower bounds on those values.
"""

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON
from ..base.double_double import power_of_two_above

# The eigenvalues of B'B serve if rounding moves none by more than this fraction of itself.
_MAX_EIGENVALUE_ERROR = 1e-8


def singular_values_of_product(
    left: Float[np.ndarray, "q q"], right: Float[np.ndarray, "q r"]
) -> tuple[Float[np.ndarray, "k"], Float[np.ndarray, "k"], Float[np.ndarray, "r k"]]:
    """The singular values of B = left @ right, with its right singular vectors.

    Returns:
        Lower bounds on the values in exact arithmetic; the computed values, which are kept positive
        so that they can divide; and the vectors, one to a column.
    """
    # B'B would overflow for large targets. Powers of two round nothing.
    left_scale = power_of_two_above(np.abs(left).max())
    right_scale = power_of_two_above(np.abs(right).max())
    left = left / left_scale
    right = right / right_scale
    product = left @ right
    relative_error = 2 * sum(right.shape) * EPSILON
    # No singular value moves by more than the spectral norm of the error in B. That of a
    # nonnegative matrix is at most the geometric mean of its largest row and column sums.
    row_sums = np.abs(left) @ np.abs(right).sum(1)
    column_sums = np.abs(left).sum(0) @ np.abs(right)
    product_error = relative_error * np.sqrt(row_sums.max()) * np.sqrt(column_sums.max())

    # The eigenvalues of B'B take a third of the time, but they lose the small values.
    eigenvalues, vectors = np.linalg.eigh(product.T @ product)
    sizes = np.abs(product)
    eigenvalue_error = 2 * relative_error * (sizes.sum(1) @ sizes).max()
    if eigenvalue_error < _MAX_EIGENVALUE_ERROR * eigenvalues[0]:
        values = np.sqrt(eigenvalues)
        lower_bounds = np.sqrt(eigenvalues - eigenvalue_error) - product_error
    else:
        _, values, transposed = np.linalg.svd(product, full_matrices=False)
        vectors = transposed.T
        lower_bounds = values - 2 * product_error
    scale = left_scale * right_scale
    return scale * np.maximum(lower_bounds, 0), scale * np.maximum(values, product_error), vectors
