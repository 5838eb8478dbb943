"""Minimisation by L-BFGS, for a function that is infinite outside its domain.

SciPy's L-BFGS gives up on such a function. Here the line search bisects, so an infinite value only
shortens the step. For a function f with the gradient g, it looks for a length a along the direction
d that meets the weak Wolfe conditions

    f(x + a d) < f(x) + c1 a g(x)'d     (sufficient decrease),
    g(x + a d)'d > c2 g(x)'d            (curvature).
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

_ValueAndGradient: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]
# The latest steps, oldest first, each with the change that it made in the gradient, and the
# product of the two.
_History: TypeAlias = deque[tuple[np.ndarray, np.ndarray, float]]

_MAX_HISTORY = 30
_MAX_LINE_SEARCH_TRIALS = 40
# c1 and c2 in the Wolfe conditions.
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9


class _Iterate(NamedTuple):
    """A point, with the value and the gradient of the function there."""

    point: np.ndarray
    value: float
    gradient: np.ndarray


def lbfgs_iterates(
    function: _ValueAndGradient, x: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Take steps of L-BFGS until a line search cannot lower the function, or the caller stops.

    Args:
        function: The function to minimise, which returns its value and its gradient at a point.
        x: The starting point, where the value must be finite.

    Yields:
        The value and the point, first at the start and then after each step.
    """
    value, gradient = function(x)
    current = _Iterate(x, value, gradient)
    history: _History = deque(maxlen=_MAX_HISTORY)
    while True:
        yield current.value, current.point
        direction = -_inverse_hessian_times(current.gradient, history)
        following = _line_search(function, current, direction)
        if following is None:
            return
        step = following.point - current.point
        gradient_change = following.gradient - current.gradient
        curvature = step @ gradient_change
        if curvature > 0:  # This keeps the inverse Hessian positive definite.
            history.append((step, gradient_change, curvature))
        current = following


def _line_search(
    function: _ValueAndGradient, start: _Iterate, direction: np.ndarray
) -> _Iterate | None:
    """A point along the direction that meets the weak Wolfe conditions, by doubling and bisection.

    If the trials are used up, the result is the last point with a sufficient decrease, or None.
    """
    slope = start.gradient @ direction
    too_short = 0.0
    too_long = np.inf
    length = 1.0
    accepted = None
    for _ in range(_MAX_LINE_SEARCH_TRIALS):
        point = start.point + length * direction
        value, gradient = function(point)
        if value < start.value + _SUFFICIENT_DECREASE * length * slope:
            accepted = _Iterate(point, value, gradient)
            if gradient @ direction > _CURVATURE * slope:
                break
            too_short = length
        else:  # An infinite value, or NaN, comes here too.
            too_long = length
        length = 2 * length if too_long == np.inf else (too_short + too_long) / 2
    return accepted


def _inverse_hessian_times(gradient: np.ndarray, history: _History) -> np.ndarray:
    """The gradient times the estimate of the inverse Hessian, by the two-loop recursion.

    Without a history, the gradient is only scaled so that no entry exceeds 1 in size.
    """
    if not history:
        return gradient / max(1.0, np.abs(gradient).max())
    product = gradient
    coefficients = []
    for step, change, curvature in reversed(history):
        coefficients.append(step @ product / curvature)
        product = product - coefficients[-1] * change
    _, change, curvature = history[-1]
    product = product * (curvature / (change @ change))
    for step, change, curvature in history:
        product += step * (coefficients.pop() - change @ product / curvature)
    return product
