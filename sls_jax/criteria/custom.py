"""A user's own function of the information matrix H as the criterion.

This module holds the function and needs no JAX. `traced` differentiates and checks the function,
and is imported only when the criterion is first used on a space.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING
from weakref import WeakSet

import numpy as np

from ..base.algebra import Array
from .basis import Basis
from .interface import Criterion, Objective, WhitenedDesign

if TYPE_CHECKING:
    from .traced import TracedCriterion


def custom(function: Callable[[Array], Array]) -> "CustomCriterion":
    """The criterion phi = function(H), to be maximised, with H in your own units.

    The function must be concave, and must not fall as H grows. When it is first used on a space it
    is tried on many matrices, and refused with a ValueError if it fails. Its scale is unknown, so
    results have no `efficiency_bound`.

    Args:
        function: A function from a q x q matrix to one number, written with `jax.numpy`.

    Returns:
        A criterion, to pass wherever one is asked for.

    Raises:
        ValueError: If `function` cannot be called.

    Example:
        >>> import jax.numpy as jnp
        >>> from sls_jax import binary, custom, solve
        >>> total_variance = custom(lambda H: -jnp.trace(jnp.linalg.inv(H)))
        >>> round(solve(binary(4), 0.0, total_variance).value, 8)
        -10.0
    """
    if not callable(function):
        raise ValueError(f"custom needs a function of the matrix H, not {function!r}.")
    return CustomCriterion(function)


class CustomCriterion(Criterion):
    """A user's function of H, as `custom` returns it.

    On a space it becomes a `TracedCriterion`, which is compiled for that number of parameters.
    """

    name = "custom"
    degree = 0  # The true degree is unknown, so the solvers treat phi as a logarithm.
    has_efficiency = False
    has_exact_identity = True

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function
        self._checked_bases = WeakSet[Basis]()
        self._traced_by_q: dict[int, TracedCriterion] = {}

    def __repr__(self) -> str:
        return f"custom({getattr(self.function, '__name__', '...')})"

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the function alone, without its compiled programs."""
        return CustomCriterion, (self.function,)

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        """The score under the traced criterion that the design's objective holds."""
        return design.objective.criterion.score(design)

    def to_objective(self, basis: Basis) -> Objective:
        """The objective of the traced function, which is checked once for each basis."""
        from .traced import require_concave, trace_criterion

        if basis.q not in self._traced_by_q:
            self._traced_by_q[basis.q] = trace_criterion(self.function, basis.q)
        traced = self._traced_by_q[basis.q]
        targets = basis.parameter_targets()
        if basis not in self._checked_bases:
            require_concave(traced, targets.high, basis)
            self._checked_bases.add(basis)
        return Objective(traced, targets)

    def identity(self, basis: Basis) -> list[object]:
        """The digest of the function's traced program."""
        return self.to_objective(basis).criterion.identity(basis)

    def efficiency(self, value: np.ndarray | float, best: np.ndarray | float, q: int) -> np.ndarray:
        """Refuse to give an efficiency, since the scale of the function is unknown."""
        raise ValueError(
            "a custom criterion has no efficiency, since its scale is unknown: compare values."
        )


class UnsavedCustomCriterion(CustomCriterion):
    """A custom criterion that was read from a file, and so lacks its function.

    A file holds no function, since opening a file must run no code.
    """

    def __init__(self) -> None:
        super().__init__(np.trace)  # A placeholder, which is never called.

    def __reduce__(self) -> tuple[object, ...]:
        return UnsavedCustomCriterion, ()

    def to_objective(self, basis: Basis) -> Objective:
        """Refuse to make an objective, and ask for the function."""
        raise ValueError(
            "a file does not hold the function of a custom criterion: give it again, as "
            "custom(function) or --custom FILE.py:NAME."
        )
