"""Which objects of a binary cube are exchangeable, so that they can be put in one group.

Two objects are exchangeable if swapping them changes neither the constraints, nor the criterion,
nor the moments of the prior runs. Each of these three sorts the objects into groups by itself, and
the problem's groups are the objects that stay together in all. Groups are numbered from 0, in the
order of their first members.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ..base.double_double import accurate_matmul
from ..designs.design import Design

# A cube whose objects fall into more groups than this is not reduced to its orbits.
MAX_GROUPS = 24

# The group of each object.
Groups: TypeAlias = Int[np.ndarray, "q"]


def exchangeable_groups(
    loads: Float[np.ndarray, "limits q"],
    targets: Float[np.ndarray, "q r"] | None,
    prior_design: Design | None,
) -> Groups | None:
    """The group of each object, or None if there are too many groups.

    Args:
        loads: The matrix A of the constraints A x <= b. It may have no rows.
        targets: The criterion's K, if it has one. A swap must leave K K' as it is.
        prior_design: Any prior runs, in the cube's order of objects.
    """
    groups: Groups | None = _equal_rows(loads.T)
    if targets is not None and _are_few(groups):
        groups = _common_groups(groups, _groups_of_targets(targets))
    if prior_design is not None and _are_few(groups):
        groups = _common_groups(groups, _groups_of_design(prior_design))
    return groups if _are_few(groups) else None


def _are_few(groups: Groups | None) -> bool:
    return groups is not None and bool(groups.max() < MAX_GROUPS)


def _common_groups(first: Groups | None, second: Groups | None) -> Groups | None:
    """The groups of the objects that are together in both of these."""
    if first is None or second is None:
        return None
    return _equal_rows(np.column_stack([first, second]))


def _equal_rows(matrix: Float[np.ndarray, "q n"]) -> Groups:
    """The groups of the objects that have the same row of this matrix."""
    if (matrix == matrix[:1]).all():
        return np.zeros(len(matrix), int)
    # Whole rows are quickest to compare as bytes. Adding 0 turns -0 into 0.
    rows = np.ascontiguousarray(matrix + 0.0)
    as_bytes = rows.view(f"V{rows.strides[0]}").ravel()
    _, first_members, sorted_groups = np.unique(as_bytes, return_index=True, return_inverse=True)
    return np.asarray(first_members.argsort().argsort()[sorted_groups])


def _groups_of_targets(targets: Float[np.ndarray, "q r"]) -> Groups | None:
    """The groups within which a swap leaves K K' as it is, or None if they are too many.

    Objects with equal rows of K are exchangeable with each other, and then with no third object. So
    only the products of the distinct rows are needed, which are few for a subset at any q.
    """
    copies = _equal_rows(targets)
    _, first_members, copy_counts = np.unique(copies, return_index=True, return_counts=True)
    rows = targets[first_members]
    with np.errstate(all="ignore"):
        squares = np.sort((rows * rows).sum(1))
    # Exchangeable rows have one length. Different ones are the corners of a regular simplex, which
    # has at most r + 1 in r dimensions. These two tests spare most K the products.
    if not squares[-1] < np.inf or len(rows) > MAX_GROUPS * (rows.shape[1] + 1):
        return None
    if np.count_nonzero(np.diff(squares) > 1e-6 * squares[1:]) >= MAX_GROUPS:
        return None
    if squares[-1] < 2**52 and (rows == np.rint(rows)).all():  # Then float64 rounds nothing.
        products = (rows @ rows.T)[None]
    else:
        products = np.stack(accurate_matmul(rows, rows.T)[:2])
    # A repeated row gets a label of its own, which keeps it apart from all other rows.
    groups = _groups_of_products(products, np.where(copy_counts > 1, first_members, -1))
    return None if groups is None else groups[copies]


def _groups_of_design(design: Design) -> Groups | None:
    """The groups within which a swap leaves a design's G and g as they are, or None if too many."""
    if design.on_orbits is not None:
        return design.on_orbits.groups
    sums = np.stack(design.sums[:2])
    return _groups_of_products(sums[:, :-1, :-1], _equal_rows(sums[:, -1, :-1].T))


def _groups_of_products(
    products: Float[np.ndarray, "parts n n"], labels: Int[np.ndarray, "n"]
) -> Groups | None:
    """The groups within which a swap leaves a symmetric matrix as it is, or None if too many.

    Args:
        products: The matrix, as one or two float64 matrices whose sum it is.
        labels: Objects with different labels are kept apart.
    """
    count = len(labels)

    def are_exchangeable(i: int, j: int) -> bool:
        if labels[i] != labels[j]:
            return False
        swapped = np.arange(count)
        swapped[[i, j]] = j, i
        return np.array_equal(products[:, i], products[:, j, swapped])

    groups = np.zeros(count, int)
    first_members: list[int] = []
    for i in range(count):
        matches = (group for group, j in enumerate(first_members) if are_exchangeable(i, j))
        groups[i] = next(matches, len(first_members))
        if groups[i] == len(first_members):
            first_members.append(i)
        if len(first_members) > MAX_GROUPS:
            return None
    return groups
