"""Two substitutes for NumPy, in which an `Expression` is evaluated to deal with cancellation.

A difference of nearly equal numbers loses its digits, as 1 - exp(-x) does near x = 0.
`PerturbedArithmetic` finds where that happens, and `MultiplePrecision` has enough digits to do
better there. Both are used by `spaces.gradients.cancellation`.
"""

import operator
from collections.abc import Callable

import numpy as np

# The functions of NumPy that make no rounding error.
_EXACT_OPERATIONS = ("asarray", "negative", "positive", "abs", "minimum", "maximum")
# A little beyond the binary exponent of the largest float64.
_MAX_BINARY_EXPONENT = 1100

Operation = Callable[..., object]


class PerturbedArithmetic:
    """NumPy with an artificial relative error in each operation that rounds.

    The result of the k-th such operation is multiplied by 1 + relative_error * sin(2.4 k^2). Every
    instance therefore makes the same sequence of errors, and with `relative_error` 0 it makes none.

    Attributes:
        denominators: The denominators of all divisions so far, in order.
    """

    def __init__(self, relative_error: float) -> None:
        self._relative_error = relative_error
        self._operation_count = 0
        self.denominators: list[np.ndarray] = []

    def divide(self, numerator: np.ndarray, denominator: np.ndarray) -> object:
        """Divide, and record the denominator."""
        self.denominators.append(denominator)
        # This synonym of NumPy's divide goes through `__getattr__`, which adds the error.
        return self.true_divide(numerator, denominator)

    def __getattr__(self, name: str) -> Operation:
        """NumPy's function of this name, with the next error of the sequence."""
        function: Operation = getattr(np, name)
        if not self._relative_error or name in _EXACT_OPERATIONS:
            return function
        self._operation_count += 1
        # The errors differ, so that those of two terms do not cancel as the terms do.
        multiplier = 1 + self._relative_error * np.sin(2.4 * self._operation_count**2)
        return lambda *operands: multiplier * function(*operands)


class MultiplePrecision:
    """The scalar arithmetic of mpmath, under NumPy's names for the functions.

    Attributes:
        context: The mpmath context. Set `context.prec` to the number of bits that is wanted.
    """

    def __init__(self) -> None:
        import mpmath

        # A separate context leaves the precision of a user's mpmath alone.
        context = mpmath.MPContext()
        self.context = context
        self._by_numpy_name: dict[str, Operation] = {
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
        """The counterpart in mpmath of NumPy's function of this name."""
        if name in self._by_numpy_name:
            return self._by_numpy_name[name]
        function: Operation = getattr(self.context, name)

        def with_overflow_check(*operands: object) -> object:
            # mpmath never overflows, and would work for ever on a tower such as 9^9^9^9.
            if max(map(self.context.mag, operands)) > _MAX_BINARY_EXPONENT:
                raise OverflowError
            return function(*operands)

        return with_overflow_check
