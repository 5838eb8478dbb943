"""Two stand-ins for NumPy in which an expression can be evaluated, to see what rounding costs it.

A difference of nearly equal numbers loses its digits, as 1 - exp(-x) does near x = 0. One
arithmetic finds where that happens, and the other has enough digits to do better there.
"""

import operator
from collections.abc import Callable

import numpy as np

_EXACT = ("asarray", "negative", "positive", "abs", "minimum", "maximum")
# A little beyond the binary exponent of the largest float64.
_LARGEST_EXPONENT = 1100

Operation = Callable[..., object]


class PerturbedArithmetic:
    """NumPy with this relative error in each operation. Each new one makes the same errors in turn.

    `denominators` collects what it divides by.
    """

    def __init__(self, error: float) -> None:
        self._error = error
        self._count = 0
        self.denominators: list[np.ndarray] = []

    def divide(self, numerator: np.ndarray, denominator: np.ndarray) -> object:
        self.denominators.append(denominator)
        return self.true_divide(numerator, denominator)

    def __getattr__(self, name: str) -> Operation:
        function: Operation = getattr(np, name)
        if not self._error or name in _EXACT:
            return function
        self._count += 1
        # The errors differ, so that those of two terms do not cancel as the terms do.
        factor = 1 + self._error * np.sin(2.4 * self._count**2)
        return lambda *operands: factor * function(*operands)


class MultiplePrecision:
    """Single numbers of mpmath, with as many bits as `context.prec` is set to."""

    def __init__(self) -> None:
        import mpmath

        # A context of its own leaves the precision of a user's mpmath alone.
        self.context = context = mpmath.MPContext()
        self._renamed: dict[str, Operation] = {
            "asarray": context.mpf,
            "add": operator.add,
            "subtract": operator.sub,
            "multiply": operator.mul,
            "divide": operator.truediv,
            "negative": operator.neg,
            "positive": operator.pos,
            "abs": abs,
            "minimum": min,
            "maximum": max,
            "arctan": context.atan,
            "log2": lambda x: context.log(x, 2),
        }

    def __getattr__(self, name: str) -> Operation:
        if name in self._renamed:
            return self._renamed[name]
        function: Operation = getattr(self.context, name)

        def bounded(*operands: object) -> object:
            # mpmath never overflows, and would work for ever on a tower such as 9^9^9^9.
            if max(map(self.context.mag, operands)) > _LARGEST_EXPONENT:
                raise OverflowError
            return function(*operands)

        return bounded
