"""Minima of sums of squares: near a start, and for a nonlinear mean the best of several starts."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ...base.algebra import EPSILON

# A function of the unknowns that gives the terms of a sum of squares, and their Jacobian.
Terms: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_RESTARTS = 24


class Minimum(NamedTuple):
    """`settled` says that a Gauss-Newton step has nothing more to offer, and has a direction."""

    x: np.ndarray
    cost: float
    settled: bool


def local_minimum(
    terms: Terms, start: np.ndarray, scale: str | np.ndarray = "jac", most: int = 1000
) -> Minimum:
    from scipy.optimize import least_squares, minimize

    last: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in last:
            values, jacobian = terms(x)
            last.clear()
            # A trial step may leave the model's domain. It is then tried again, shorter.
            usable = np.abs(jacobian).max() < 1e150 and np.abs(values).max() < 1e150
            last[x.tobytes()] = values if usable else values * np.nan, jacobian
        return last[x.tobytes()]

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = at(x)
        return values @ values / 2, values @ jacobian

    with np.errstate(all="ignore"):
        try:
            found = least_squares(
                lambda x: at(x)[0],
                start,
                lambda x: at(x)[1],
                x_scale=scale,
                ftol=4 * EPSILON,
                xtol=4 * EPSILON,
                gtol=None,
                max_nfev=most,
            )
            best = _polished(at, found.x)
            if (
                not best.settled
            ):  # Gauss-Newton crawls where a small sample bends the terms sharply.
                other = _polished(
                    at,
                    minimize(
                        cost, best.x, jac=True, method="BFGS", options={"maxiter": most // 4}
                    ).x,
                )
                best = other if other.cost <= best.cost else best
        except (ValueError, np.linalg.LinAlgError):  # The start or a Jacobian is not finite.
            return Minimum(start, np.inf, False)
    return best


def best_minimum(
    terms: Terms, guess: np.ndarray, is_suspect: Callable[[np.ndarray], bool]
) -> Minimum:
    """The minimum from the guess, unless it is suspect and another start finds a lower one."""
    best = local_minimum(terms, guess, most=5000)
    doubtful = not best.settled or is_suspect(best.x)
    for start in _other_starts(terms, guess) if doubtful else ():
        found = local_minimum(terms, start, np.where(start == 0, 1, np.abs(start)), 120)
        # A tie goes to the earlier start, which keeps interchangeable parameters in their order.
        lower = found.cost < best.cost * (1 - 1e-6 if best.settled else 1 + 1e-6)
        if lower and not found.settled:
            found = local_minimum(terms, found.x, most=120)
        if lower and (found.settled or not best.settled):
            best = found
            if best.settled and not is_suspect(best.x):
                break
    return best


def minimum_below(terms: Terms, guess: np.ndarray, cost: float) -> Minimum | None:
    """The first minimum from another start that lies below this cost."""
    for start in _other_starts(terms, guess):
        found = local_minimum(terms, start, np.where(start == 0, 1, np.abs(start)), 60)
        if found.settled and found.cost < cost:
            return found
    return None


def _other_starts(terms: Terms, guess: np.ndarray) -> Iterator[np.ndarray]:
    """The guess in its own units, and then ever further from it, with its signs kept."""
    yield guess
    random = np.random.default_rng(0)
    for reach in np.linspace(0.5, 4, _RESTARTS):
        sizes = np.where(guess == 0, random.normal(size=len(guess)), guess)
        yield sizes * np.exp(reach * random.normal(size=len(guess)))


def _polished(terms: Terms, x: np.ndarray) -> Minimum:
    """Full steps, for as long as they shrink. Near a minimum the sum itself shows only noise."""
    best, least = Minimum(x, np.inf, False), np.inf
    for _ in range(12):
        values, jacobian = terms(x)
        cost = float(values @ values)
        if not cost <= best.cost * (1 + 1e-9):
            break
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1
        step, _, rank, _ = np.linalg.lstsq(jacobian / lengths, -values, rcond=1e-13)
        offer = float(np.linalg.norm(jacobian / lengths @ step))
        if offer >= least:
            break
        noise = 64 * EPSILON * np.linalg.norm(lengths * x)
        best, least = Minimum(x, cost, rank == len(x) and offer <= 1e-4 * cost**0.5 + noise), offer
        x = x + step / lengths
    return best
