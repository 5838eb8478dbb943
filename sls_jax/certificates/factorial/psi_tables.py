"""A bound on the maximum of psi over a full factorial, from tables over a few factors each.

The model's *expansion* writes its columns as combinations of *products*: terms that multiply one
function of each factor. The sensitivity function psi is a quadratic form in the products, so each
of its terms depends only on the factors of two of them.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ...formulas.grids import ProductExpansion

# The indices of some factors, in increasing order: those on which a product or a table depends.
_Scope: TypeAlias = tuple[int, ...]
# A function of a run as a sum of tables. Each has an axis for each factor of its scope.
_Tables: TypeAlias = dict[_Scope, np.ndarray]


def max_psi_bound(expansion: ProductExpansion, form: Float[np.ndarray, "p p"]) -> float:
    """A number that e' form e exceeds at no run, where e holds the expansion's products.

    The form is a sum of tables, each over the levels of a few factors, so the sum of their maxima
    bounds it. The tables are first rearranged to make that sum small.
    """
    tables = _tables_of(expansion, form)
    _separate_interactions(tables)
    # The maximum of a sum is at most the sum of the maxima, so merging tables can only help. Each
    # is divided equally among those with one more factor, and adds its maximum if there are none.
    factor_count = len(expansion.tables)
    widest = max(map(len, tables))
    total = 0.0
    for scope in sorted(tables, key=len):
        wider_scopes = []
        if len(scope) < widest:
            extended = (tuple(sorted((*scope, k))) for k in range(factor_count) if k not in scope)
            wider_scopes = [wider for wider in extended if wider in tables]
        for wider in wider_scopes:
            add_axis = tuple(slice(None) if k in scope else None for k in wider)
            tables[wider] = tables[wider] + np.asarray(tables[scope])[add_axis] / len(wider_scopes)
        if not wider_scopes:
            total += float(np.max(tables[scope]))
    return total


def _tables_of(expansion: ProductExpansion, form: np.ndarray) -> _Tables:
    """The function e' form e as a sum of tables, each over the factors of two products."""
    products_by_scope = defaultdict(list)
    for product, scope in enumerate(expansion.term_factors):
        products_by_scope[scope].append(product)
    pairs_by_scope: dict[_Scope, list[tuple[int, int]]] = defaultdict(list)
    for first, second in _scope_pairs(expansion):
        pairs_by_scope[tuple(sorted({*first, *second}))] += [
            (i, j)
            for i in products_by_scope[first]
            for j in products_by_scope[second]
            if first != second or i <= j
        ]
    tables = {}
    for scope, pairs in pairs_by_scope.items():
        left, right = np.array(pairs).T
        # Each pair is listed once, so an entry off the diagonal counts twice.
        terms = form[left, right] * np.where(left == right, 1, 2)
        for k in scope:
            functions = expansion.tables[k]
            terms = terms[..., None, :] * (functions[:, left] * functions[:, right])
        tables[scope] = terms.sum(-1)
    return tables


def _separate_interactions(tables: _Tables) -> None:
    """Cut each table down to its pure interaction, in place, as in an analysis of variance.

    A table's mean over a factor moves to the table without that factor. The sum of the tables
    stays the same, and what cancels between them is gone.
    """
    for size in range(max(map(len, tables)), 0, -1):
        scopes = [scope for scope in tables if len(scope) == size]
        for scope in scopes:
            for axis in range(size):
                mean = tables[scope].sum(axis, keepdims=True) / tables[scope].shape[axis]
                narrower = scope[:axis] + scope[axis + 1 :]
                tables[scope] = tables[scope] - mean
                tables[narrower] = tables.get(narrower, 0) + mean.squeeze(axis)


def table_entries(expansion: ProductExpansion, axes: Sequence[np.ndarray]) -> int:
    """The number of entries in all the tables that `_tables_of` would make."""
    scopes = {frozenset(first + second) for first, second in _scope_pairs(expansion)}
    return sum(math.prod(len(axes[k]) for k in scope) for scope in scopes)


def _scope_pairs(expansion: ProductExpansion) -> list[tuple[_Scope, _Scope]]:
    """Every unordered pair of the products' distinct scopes, a scope with itself included."""
    return list(combinations_with_replacement(dict.fromkeys(expansion.term_factors), 2))
