"""L-BFGS for a function that is infinite outside its domain, where SciPy's would give up."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

_MEMORY, _MOST_TRIALS = 30, 40


def lbfgs_iterates(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]], x: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Each value and point, from the start on. `function` also gives the gradient."""
    value, gradient = function(x)
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    while True:
        yield value, x
        direction = -_scaled(gradient, pairs)
        slope, short, long, length, found = gradient @ direction, 0.0, np.inf, 1.0, None
        for _ in range(_MOST_TRIALS):  # Towards the weak Wolfe conditions, by bisection.
            trial = x + length * direction
            new_value, new_gradient = function(trial)
            if not new_value < value + 1e-4 * length * slope:
                long = length
            else:
                found, short = (new_value, trial, new_gradient), length
                if new_gradient @ direction > 0.9 * slope:
                    break
            length = 2 * length if long == np.inf else (short + long) / 2
        if found is None:
            return
        step, turn = found[1] - x, found[2] - gradient
        if step @ turn > 0:
            pairs.append((step, turn))
        value, x, gradient = found


def _scaled(gradient: np.ndarray, pairs: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    if not pairs:
        return gradient / max(1.0, np.abs(gradient).max())
    shares = []
    for step, turn in reversed(pairs):
        shares.append(step @ gradient / (step @ turn))
        gradient = gradient - shares[-1] * turn
    step, turn = pairs[-1]
    gradient = gradient * (step @ turn / (turn @ turn))
    for step, turn in pairs:
        gradient = gradient + step * (shares.pop() - turn @ gradient / (step @ turn))
    return gradient
