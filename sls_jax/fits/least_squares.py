"""Numerical minimisation of a sum of squares, given its terms and their Jacobian.

`local_minimum` searches from one start. `multistart_minimum` tries further starts if that result is
suspect, and `minimum_below` tries them in search of a sum below a threshold. Nothing here knows of
runs or models: `ols` and `estimators` supply the terms, as a `ResidualFunction`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base.algebra import EPSILON

# A function of the unknowns that gives the terms of a sum of squares, and their Jacobian.
ResidualFunction: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The number of random starts around the guess.
_RANDOM_STARTS = 24
# The most full Gauss-Newton steps that end a search.
_MAX_POLISHING_STEPS = 12


class LocalMinimum(NamedTuple):
    """The end of a search for the minimum of a sum of squares.

    Attributes:
        point: The values of the unknowns.
        sum_of_squares: The sum there. It is infinite if the search met values that are not finite.
        converged: Whether the Jacobian has full rank there, and a further Gauss-Newton step would
            gain next to nothing.
    """

    point: np.ndarray
    sum_of_squares: float
    converged: bool


def multistart_minimum(
    residual_function: ResidualFunction, guess: np.ndarray, is_suspect: Callable[[np.ndarray], bool]
) -> LocalMinimum:
    """Minimise a sum of squares from a guess, and from other starts if that result is suspect.

    Args:
        residual_function: Gives the terms of the sum and their Jacobian.
        guess: The first start, around which the others are drawn.
        is_suspect: Says whether a minimum at a given point may be only a local one.

    Returns:
        The best minimum so far, as soon as it has converged and is not suspect, or else after the
        last start.
    """
    best = local_minimum(residual_function, guess, max_evaluations=5000)
    if best.converged and not is_suspect(best.point):
        return best
    for start in _other_starts(guess):
        trial = local_minimum(residual_function, start, _scales_of(start), max_evaluations=120)
        # A tie goes to the earlier start if that converged, which keeps interchangeable parameters
        # in their order.
        margin = 1 - 1e-6 if best.converged else 1 + 1e-6
        is_lower = trial.sum_of_squares < best.sum_of_squares * margin
        if not is_lower:
            continue
        if not trial.converged:
            trial = local_minimum(residual_function, trial.point, max_evaluations=120)
        if trial.converged or not best.converged:
            best = trial
            if best.converged and not is_suspect(best.point):
                break
    return best


def minimum_below(
    residual_function: ResidualFunction, guess: np.ndarray, threshold: float
) -> LocalMinimum | None:
    """The first minimum below `threshold` that a start around the guess reaches, or None."""
    for start in _other_starts(guess):
        trial = local_minimum(residual_function, start, _scales_of(start), max_evaluations=60)
        if trial.converged and trial.sum_of_squares < threshold:
            return trial
    return None


def _other_starts(guess: np.ndarray) -> Iterator[np.ndarray]:
    """Starts for further searches: the guess, and then random points ever further from it.

    The guess is tried again because these searches scale the unknowns by `_scales_of`. The random
    points keep the signs of the guess, and take a random sign where it is zero.
    """
    yield guess
    random = np.random.default_rng(0)
    for log_sd in np.linspace(0.5, 4, _RANDOM_STARTS):
        centre = np.where(guess == 0, random.normal(size=len(guess)), guess)
        yield centre * np.exp(log_sd * random.normal(size=len(guess)))


def _scales_of(start: np.ndarray) -> np.ndarray:
    """A unit for each unknown: its magnitude at the start, or 1 if that is zero."""
    return np.where(start == 0, 1, np.abs(start))


def local_minimum(
    residual_function: ResidualFunction,
    start: np.ndarray,
    scale: str | np.ndarray = "jac",
    max_evaluations: int = 1000,
) -> LocalMinimum:
    """Minimise a sum of squares from one start.

    SciPy's trust-region method goes first, and full Gauss-Newton steps polish its result. If that
    has not converged, BFGS carries on, since Gauss-Newton is slow where the terms are far from
    linear, as they can be in a small sample.

    Args:
        residual_function: Gives the terms of the sum and their Jacobian.
        start: The first values of the unknowns.
        scale: A unit for each unknown, or "jac" to take the units from the Jacobian.
        max_evaluations: The limit for the trust-region method. BFGS may take a quarter as many
            iterations.
    """
    from scipy.optimize import least_squares, minimize

    evaluate = _guarded_and_cached(residual_function)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Half the sum of squares, and its gradient."""
        terms, jacobian = evaluate(point)
        return terms @ terms / 2, terms @ jacobian

    with np.errstate(all="ignore"):
        try:
            trust_region = least_squares(
                lambda point: evaluate(point)[0],
                start,
                jac=lambda point: evaluate(point)[1],
                x_scale=scale,
                ftol=4 * EPSILON,
                xtol=4 * EPSILON,
                gtol=None,
                max_nfev=max_evaluations,
            )
            best = _polish(evaluate, trust_region.x)
            if not best.converged:
                options = {"maxiter": max_evaluations // 4}
                bfgs = minimize(objective, best.point, jac=True, method="BFGS", options=options)
                polished = _polish(evaluate, bfgs.x)
                if polished.sum_of_squares <= best.sum_of_squares:
                    best = polished
        except (ValueError, np.linalg.LinAlgError):  # The start or a Jacobian is not finite.
            return LocalMinimum(start, np.inf, converged=False)
    return best


def _guarded_and_cached(residual_function: ResidualFunction) -> ResidualFunction:
    """Wrap a residual function so that it gives NaN near overflow, and keeps its last result.

    A trial step may leave the model's domain, and NaN makes SciPy try a shorter one. SciPy asks for
    the terms and the Jacobian separately, and the cache makes that one evaluation.
    """
    cache: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms and their Jacobian at a point."""
        key = point.tobytes()
        if key not in cache:
            terms, jacobian = residual_function(point)
            is_usable = np.abs(jacobian).max() < 1e150 and np.abs(terms).max() < 1e150
            if not is_usable:
                terms = terms * np.nan
            cache.clear()
            cache[key] = (terms, jacobian)
        return cache[key]

    return evaluate


def _polish(residual_function: ResidualFunction, point: np.ndarray) -> LocalMinimum:
    """Take full Gauss-Newton steps for as long as they shrink, and test for convergence.

    Near a minimum, the changes in the sum of squares are lost in rounding. So progress is measured
    by the length of a step, which is that of the change that the step would make in the terms.
    """
    best = LocalMinimum(point, np.inf, converged=False)
    previous_length = np.inf
    for _ in range(_MAX_POLISHING_STEPS):
        terms, jacobian = residual_function(point)
        sum_of_squares = float(terms @ terms)
        if not sum_of_squares <= best.sum_of_squares * (1 + 1e-9):  # NaN stops the steps too.
            break
        column_norms = np.linalg.norm(jacobian, axis=0)
        column_norms[column_norms == 0] = 1
        scaled_jacobian = jacobian / column_norms
        scaled_step, _, rank, _ = np.linalg.lstsq(scaled_jacobian, -terms, rcond=1e-13)
        step_length = float(np.linalg.norm(scaled_jacobian @ scaled_step))
        if step_length >= previous_length:
            break
        rounding_error = 64 * EPSILON * np.linalg.norm(column_norms * point)
        tolerance = 1e-4 * sum_of_squares**0.5 + rounding_error
        converged = rank == len(point) and step_length <= tolerance
        best = LocalMinimum(point, sum_of_squares, converged)
        previous_length = step_length
        point = point + scaled_step / column_norms
    return best
