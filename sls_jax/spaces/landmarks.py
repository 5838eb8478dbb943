"""The places on an interval where a model's features lie, as its own arithmetic shows them.

A peak, a step, a corner or a pole lies where an argument inside the model is zero, or turns.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from .lines import Lines

_EVEN_SAMPLES = 257
_MOST_MAIN = 24
# Distances from a landmark, as shares of the interval: quarters, then down to the end of float64.
_APPROACH = 0.25 ** np.append(np.arange(4, 32), np.geomspace(32, 480, 14))
# The most that an inner angle may change between samples, and the most samples, over all lines.
_LARGEST_TURN, _MOST_SAMPLES = 0.8, 60_000
_TRIALS = 33


class Landmarks(NamedTuple):
    """Increasing values on an interval.

    Attributes:
        samples: Values all over it, with every landmark among them.
        main: Its ends, zero, and a few of the places where an argument changes sign.
        are_all_found: False if an argument turns too often to be followed.
    """

    samples: np.ndarray
    main: np.ndarray
    are_all_found: bool


def landmarks_on(lines: "Lines") -> Landmarks:
    """The zeros and turning points of the model's arguments, among samples of the interval."""
    low, high = lines.factor.codes
    # Steps of unequal length keep a periodic model from looking constant.
    steps = np.arange(_EVEN_SAMPLES)
    shares = (steps + 0.4 * np.sin(2.4 * steps**2)) / (_EVEN_SAMPLES - 1)
    even = np.union1d(low + (high - low) * shares[1:-1], [low, high])
    spread, is_enough = _following_phases(lines, even)

    ends = np.unique([low, high, np.clip(0, low, high)])
    zeros = _zeros(lines, np.union1d(spread, approaches(lines, ends)))
    main = np.union1d(ends, zeros[:: -(-len(zeros) // _MOST_MAIN) or 1])
    samples = np.unique(np.concatenate([spread, ends, zeros, _turns(lines, spread)]))
    return Landmarks(samples, main, is_enough)


def approaches(lines: "Lines", landmarks: np.ndarray) -> Float[np.ndarray, "landmarks 2 steps"]:
    """Values that come ever nearer to each landmark, from below and from above."""
    low, high = lines.factor.codes
    distances = (high - low) * np.array([-_APPROACH, _APPROACH])
    return np.asarray(np.clip(landmarks[:, None, None] + distances, low, high))


def _following_phases(lines: "Lines", values: np.ndarray) -> tuple[np.ndarray, bool]:
    """These values and more, with several in each period of an inner sine, if there is room."""
    for _ in range(8):
        phases = lines.formula.phases(lines.settings(values), lines.theta)
        with np.errstate(all="ignore"):
            turns = np.abs(np.diff(phases, axis=0))
        turns = np.where(np.isfinite(turns), turns, 0).max(axis=(1, 2))
        counts = np.ceil(turns / _LARGEST_TURN).clip(1)
        if counts.max() == 1:
            return values, True
        if counts.sum() * len(lines.through) > _MOST_SAMPLES:
            break
        edges = np.append(0, np.cumsum(counts))
        values = np.union1d(values, np.interp(np.arange(edges[-1]), edges, values))
    return values, False


def _zeros(lines: "Lines", values: np.ndarray) -> np.ndarray:
    """Where the arguments change sign, each to the last digit."""
    signs = np.sign(lines.formula.arguments(lines.settings(values), lines.theta))
    changes = (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])
    sample, line, argument = _distinct(changes)
    start = signs[sample, line, argument]
    low = values[sample]
    high = np.where(start == 0, low, values[sample + 1])
    each = np.arange(len(sample))
    at = _evaluator(lines, line, argument)
    for _ in range(13 if sample.size else 0):
        trials = np.linspace(low, high, _TRIALS)
        first = np.maximum((np.sign(at(trials)) != start).argmax(axis=0), 1)
        low = trials[first - 1, each]
        high = trials[first, each]
    return np.asarray(high)


def _turns(lines: "Lines", values: np.ndarray) -> np.ndarray:
    """Where the arguments have a maximum or a minimum, as cos(x) - 1 does at each of its zeros."""
    arguments = lines.formula.arguments(lines.settings(values), lines.theta)
    with np.errstate(all="ignore"):
        steps = np.diff(arguments, axis=0)
        rises = np.where(np.abs(steps) > 1e-12 * np.abs(arguments[1:]), np.sign(steps), 0)
    sample, line, argument = _distinct(rises[:-1] * rises[1:] < 0)
    sign = rises[sample, line, argument]
    low = values[sample]
    high = values[sample + 2]
    each = np.arange(len(sample))
    at = _evaluator(lines, line, argument)
    for _ in range(7 if sample.size else 0):
        trials = np.linspace(low, high, _TRIALS)
        best = (sign * at(trials)).argmax(axis=0).clip(1, _TRIALS - 2)
        low = trials[best - 1, each]
        high = trials[best + 1, each]
    return np.asarray((low + high) / 2)


def _distinct(is_marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sample, a line and the argument of each mark. Most are the same on every line."""
    sample, argument = np.nonzero(is_marked.any(axis=1))
    return sample, is_marked[sample, :, argument].argmax(axis=1), argument


def _evaluator(
    lines: "Lines", line: np.ndarray, argument: np.ndarray
) -> Callable[[Float[np.ndarray, "trials n"]], Float[np.ndarray, "trials n"]]:
    """A function that gives each of these arguments on its own line, at values of its own."""
    settings = np.tile(lines.through[line], (_TRIALS, 1, 1))

    def at(trials: np.ndarray) -> np.ndarray:
        settings[..., lines.column] = trials
        return lines.formula.arguments(settings, lines.theta)[:, np.arange(len(line)), argument]

    return at
