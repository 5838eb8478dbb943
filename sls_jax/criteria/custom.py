"""A user's own function of H as the criterion."""

from collections.abc import Callable
from weakref import WeakSet

import numpy as np

from ..base.algebra import Array
from .basis import Basis
from .interface import Criterion, Objective, WhitenedDesign


class CustomCriterion(Criterion):
    """What the user holds. On a space it becomes a `TracedCriterion`, for that number of parameters."""

    name, degree, has_efficiency = "custom", 0, False

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function, self._probed = function, WeakSet[Basis]()
        self._traced: dict[int, Criterion] = {}

    def __repr__(self) -> str:
        return f"custom({getattr(self.function, '__name__', '...')})"

    def __reduce__(self) -> tuple[object, ...]:
        return CustomCriterion, (self.function,)

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        return design.objective.criterion.score(design)

    def to_objective(self, basis: Basis) -> Objective:
        from .traced import require_concave, trace_criterion

        if basis.q not in self._traced:
            self._traced[basis.q] = trace_criterion(self.function, basis.q)
        objective = Objective(self._traced[basis.q], basis.parameter_targets())
        if basis not in self._probed:
            require_concave(objective, basis)
            self._probed.add(basis)
        return objective

    def identity(self, basis: Basis) -> list[object]:
        return self.to_objective(basis).criterion.identity(basis)

    def efficiency(self, value: np.ndarray | float, best: np.ndarray | float, q: int) -> np.ndarray:
        raise ValueError(
            "a custom criterion has no efficiency, since its scale is unknown: compare values."
        )


class UnsavedCustomCriterion(CustomCriterion):
    """What a file gives back. It holds no function, since opening it must run no code."""

    def __init__(self) -> None:
        super().__init__(np.trace)

    def __reduce__(self) -> tuple[object, ...]:
        return UnsavedCustomCriterion, ()

    def to_objective(self, basis: Basis) -> Objective:
        raise ValueError(
            "a file does not hold the function of a custom criterion: give it again, as "
            "custom(function) or --custom FILE.py:NAME."
        )


def custom(function: Callable[[Array], Array]) -> CustomCriterion:
    """The criterion function(H), to be maximised. H is in your own units.

    Write it with `jax.numpy`. It must be concave, and must not fall as H grows; it is tried on many
    matrices, and refused if it fails. Results have no `efficiency_bound`.

    >>> import jax.numpy as jnp
    >>> from sls_jax import binary, solve
    >>> round(solve(binary(4), 0.0, custom(lambda H: -jnp.trace(jnp.linalg.inv(H)))).value, 8)
    -10.0
    """
    if not callable(function):
        raise ValueError(f"custom needs a function of the matrix H, not {function!r}.")
    return CustomCriterion(function)
