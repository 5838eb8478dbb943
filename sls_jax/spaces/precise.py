"""A model's mean and gradient at single settings, worked out with hundreds of digits."""

from functools import cache
from types import ModuleType
from typing import cast

import numpy as np
from jaxtyping import Float

from ..base.algebra import Array
from ..formulas.arithmetic import MultiplePrecision
from ..formulas.formula import Formula

# A setting takes a millisecond or so, and no more are done in one call.
MOST_SETTINGS = 2000
# The bits of a difference quotient's step, and of the two distances from which a limit is taken.
_STEP_BITS = 80
_LIMIT_BITS = (64, 128)
# A term may vanish with up to this power of a small number, and still keep its digits.
_HIGHEST_ORDER = 6


def precise_row(
    formula: Formula, theta: np.ndarray, setting: np.ndarray
) -> Float[np.ndarray, "1+q"]:
    """The mean and its gradient, rounded to float64 at the end. NaN where they are not defined."""
    return _row(formula, theta, setting, 0 * setting, 0)


def precise_limits(
    formula: Formula, theta: np.ndarray, settings: np.ndarray, ways: np.ndarray
) -> Float[np.ndarray, "n 1+q"]:
    """Means and gradients, with the limit at a division by zero if two approaches agree on it.

    `ways` has two steps for each setting. A step moves the factors, and then any parameters.
    """
    rows = np.full((len(settings), 1 + len(formula.names)), np.nan)
    # The codes of levels must stay as they are.
    ways = ways.copy()
    ways[..., np.flatnonzero([x.name in formula.references for x in formula.factors])] = 0
    for place, setting in enumerate(settings[:MOST_SETTINGS]):
        rows[place] = precise_row(formula, theta, setting)
        if np.isnan(rows[place]).any():
            rows[place] = _limit(formula, theta, setting, ways[:, place])
    return rows


@np.errstate(all="ignore")
def _limit(
    formula: Formula, theta: np.ndarray, setting: np.ndarray, ways: np.ndarray
) -> np.ndarray:
    far = _row(formula, theta, setting, ways[0], _LIMIT_BITS[0])
    if not np.isfinite(far).all():
        return far
    near, other = (_row(formula, theta, setting, way, _LIMIT_BITS[1]) for way in ways)
    vanishes = np.maximum(np.abs(near), np.abs(other)) <= 1e-9 * np.abs(far)
    settles = np.maximum(np.abs(far - near), np.abs(other - near)) <= 1e-12 * np.abs(near)
    # An entry that does not depend on the way in may still change in the working precision.
    vanishes |= np.abs([far, near, other]).max(axis=0) <= 1e-30 * np.abs(near).max()
    return np.where(settles, near, np.where(vanishes, 0.0, np.nan))


@np.errstate(all="ignore")
def _row(
    formula: Formula, theta: np.ndarray, setting: np.ndarray, way: np.ndarray, bits: int
) -> np.ndarray:
    """The mean and the gradient after a step of way / 2^bits."""
    arithmetic = _arithmetic()
    context = arithmetic.context
    sizes = np.abs(np.concatenate([setting, way, theta]))
    smallness = max(53, bits - int(np.log2(sizes[sizes > 0].min(initial=1))))
    context.prec = 128 + _STEP_BITS + bits + _HIGHEST_ORDER * smallness
    values = {name: context.mpf(float(x)) for name, x in formula.named(setting, theta).items()}
    names = [*(factor.name for factor in formula.factors), *formula.text.parameters]
    for name, step in zip(names, way.tolist(), strict=False):
        values[name] += context.ldexp(step, -bits)

    def evaluated(changes: dict[str, Array]) -> list[Array]:
        xp = cast(ModuleType, arithmetic)
        return [each(values | changes, xp) for each in formula.expressions]

    try:
        parts = evaluated({})
        if formula.is_linear:
            columns = formula.columns_from(np.array([list(map(float, parts))]))[0]
            return np.append(columns @ theta, columns)
        for name in formula.names:
            step = context.ldexp(abs(values[name]) or 1, -_STEP_BITS - bits)
            parts.append((evaluated({name: values[name] + step})[0] - parts[0]) / step)
        return np.array(list(map(float, parts)))
    # A complex number, as from a negative root, is a TypeError, and a tower of powers overflows.
    except (ZeroDivisionError, TypeError, ValueError, OverflowError):
        return np.full(1 + len(formula.names), np.nan)


@cache
def _arithmetic() -> MultiplePrecision:
    return MultiplePrecision()
