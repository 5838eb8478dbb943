"""Arithmetic expressions in named variables, compiled from the tokens of a model.

An expression is the mean of a nonlinear model, or one variable of a linear formula, such as log(x).
Python's parser builds its syntax tree, and each node becomes a closure, so no text is ever run as
code. The tree also tells the expression's degree as a polynomial, and where it may change quickly.

An *inner argument* is a sum or a function call that lies inside a function, a power or a
denominator, as x - m does in exp(-(x - m)^2). The expression may change quickly where one is zero.
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import TypeAlias, TypeGuard

import numpy as np

from ..base.algebra import Array
from . import advice
from .tokens import Token, closing_bracket

_NUMPY_NAMES = (
    "exp expm1 log log2 log10 log1p sqrt abs sin cos tan arctan sinh cosh tanh minimum maximum"
)
# From a function's name in a model to its name in NumPy and in JAX. R writes pmin and pmax.
_FUNCTIONS = {name: name for name in _NUMPY_NAMES.split()} | {
    "ln": "log",
    "atan": "arctan",
    "min": "minimum",
    "max": "maximum",
    "pmin": "minimum",
    "pmax": "maximum",
}
# The functions that an error message lists.
_SUGGESTED_FUNCTIONS = [
    name for name in _FUNCTIONS if name not in ("arctan", "minimum", "maximum", "pmin", "pmax")
]
_POWER_FUNCTIONS = ("pow", "power")
_PERIODIC_FUNCTIONS = ("sin", "cos", "tan")
_NAMED_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
# From an operator of the syntax tree to its function in NumPy and in JAX.
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
_MAX_TOKENS = 400

# A compiled node of the syntax tree. It takes the same arguments as `Expression.__call__`.
_Evaluator: TypeAlias = Callable[[Mapping[str, Array], ModuleType], Array]


class Expression:
    """An arithmetic expression in named variables, which NumPy or JAX can evaluate.

    Attributes:
        names: The names of the variables, in the order of their first appearance.
    """

    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        self.names = tuple(dict.fromkeys(token.text for token in tokens if token.kind == "name"))
        if len(tokens) > _MAX_TOKENS:
            raise ValueError(f"an expression may have {_MAX_TOKENS} names and signs at most.")
        _require_known_functions(tokens)
        # Python's parser sees each token but a sign as the placeholder _<index>, so a factor may be
        # called "yield" or "lambda".
        words = [
            token.text if token.kind == "sign" else f"_{index}"
            for index, token in enumerate(tokens)
        ]
        try:
            self._tree = ast.parse(" ".join(words), mode="eval").body
            self._evaluate = self._compile(self._tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise self._syntax_error() from None

    def __call__(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        """Evaluate the expression, without warnings about results that are not finite.

        Args:
            values: The value of each name.
            xp: The module whose functions are used: NumPy, jax.numpy, or a substitute from
                `formulas.arithmetic`.
        """
        with np.errstate(all="ignore"):
            return self._evaluate(values, xp)

    def degree(self, name: str) -> float:
        """The degree as a polynomial in this name, if only +, -, * and / by a constant act on it.

        Otherwise the result is infinity, even for a whole power such as x^2.
        """
        if name not in self.names:
            return 0.0
        return _polynomial_degree(self._tree, lambda node: self._token(node) == ("name", name))

    def inner_arguments(self, values: Mapping[str, Array]) -> list[Array]:
        """The values of the inner arguments, whose zeros mark peaks, steps, corners and poles."""
        with np.errstate(all="ignore"):
            return [evaluate(values, np) for evaluate in self._inner_argument_evaluators]

    def phases(self, values: Mapping[str, Array]) -> list[Array]:
        """The angle of each sin, cos or tan that is an inner argument.

        So exp(sin(3 * x)) has the angle 3 * x, and sin(3 * x) by itself has none.
        """
        with np.errstate(all="ignore"):
            return [evaluate(values, np) for evaluate in self._phase_evaluators]

    @cached_property
    def may_lose_digits(self) -> bool:
        """Whether the expression has a sum or any function call, where digits may cancel."""
        return any(isinstance(node, ast.Add | ast.Sub | ast.Call) for node in ast.walk(self._tree))

    @cached_property
    def _inner_argument_evaluators(self) -> list[_Evaluator]:
        return [self._compile(node) for node in _inner_argument_nodes(self._tree)]

    @cached_property
    def _phase_evaluators(self) -> list[_Evaluator]:
        return [
            self._compile(node.args[0])
            for node in _inner_argument_nodes(self._tree)
            if isinstance(node, ast.Call)
            and isinstance(node.func, ast.Name)
            and self._is_function(node.func, _PERIODIC_FUNCTIONS)
        ]

    def _compile(self, node: ast.expr) -> _Evaluator:
        """Turn a node into a function that evaluates it, and refuse any that is not arithmetic."""
        match node:
            case ast.Name():
                kind, text = self._token(node)
                if kind == "name":
                    return lambda values, xp: values[text]
                if kind == "number":
                    number = _NAMED_CONSTANTS[text] if text in _NAMED_CONSTANTS else float(text)
                    return lambda values, xp: xp.asarray(number)
            case ast.Call(ast.Name() as head, [left, right], []) if self._is_function(
                head, _POWER_FUNCTIONS
            ):
                return self._compile(ast.BinOp(left, ast.Pow(), right))
            case ast.BinOp(left, ast.Pow(), ast.Name() as right) if self._is_small_integer(right):
                # With an exponent of type int, the derivatives at zero are finite.
                base = self._compile(left)
                exponent = int(self._token(right).text)
                return lambda values, xp: base(values, xp) ** exponent
            case ast.BinOp(left, binary, right) if type(binary) in _OPERATORS:
                first = self._compile(left)
                second = self._compile(right)
                name = _OPERATORS[type(binary)]
                return lambda values, xp: getattr(xp, name)(first(values, xp), second(values, xp))
            case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
                inner = self._compile(operand)
                name = _OPERATORS[type(unary)]
                return lambda values, xp: getattr(xp, name)(inner(values, xp))
            case ast.Call(ast.Name() as head, arguments, []) if self._token(head).kind == "call":
                name = _numpy_name(self._token(head).text, len(arguments))
                operands = list(map(self._compile, arguments))
                return lambda values, xp: getattr(xp, name)(
                    *(evaluate(values, xp) for evaluate in operands)
                )
        raise self._syntax_error()

    def _token(self, placeholder: ast.Name) -> Token:
        """The token for which a placeholder of the syntax tree stands."""
        return self._tokens[int(placeholder.id[1:])]

    def _is_function(self, placeholder: ast.Name, functions: Sequence[str]) -> bool:
        """Whether a placeholder stands for the name of one of these functions."""
        token = self._token(placeholder)
        return token.kind == "call" and token.text in functions

    def _is_small_integer(self, placeholder: ast.Name) -> bool:
        """Whether a placeholder stands for a whole number of one or two digits."""
        token = self._token(placeholder)
        return token.kind == "number" and re.fullmatch(r"\d\d?", token.text) is not None

    def _syntax_error(self) -> ValueError:
        text = " ".join(token.text for token in self._tokens)[:80]
        hint = advice.hint_for_syntax(self._tokens, is_formula=False)
        hint = hint or "it takes + - * / ^, round brackets and functions."
        return ValueError(f'cannot read "{text}" as arithmetic: {hint}')


def is_sum(node: ast.AST) -> TypeGuard[ast.BinOp]:
    """Whether a node of a syntax tree is a sum or a difference."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _require_known_functions(tokens: Sequence[Token]) -> None:
    for index, token in enumerate(tokens):
        if token.kind == "call" and token.text not in (*_FUNCTIONS, *_POWER_FUNCTIONS):
            call = tokens[index : closing_bracket(tokens, index + 1) + 1]
            hint = advice.hint_for_function(call, _SUGGESTED_FUNCTIONS)
            raise ValueError(f'a model has no function "{token.text}". {hint}')


def _numpy_name(name: str, argument_count: int) -> str:
    """NumPy's name for a function of a model, after a check of its number of arguments."""
    expected = 2 if name in _POWER_FUNCTIONS else getattr(np, _FUNCTIONS[name]).nin
    if argument_count != expected:
        message = f'"{name}" takes {expected} in its brackets, not {argument_count}.'
        if name == "log" and argument_count == 2:
            message += " For the base b, write log(x) / log(b)."
        raise ValueError(message)
    return _FUNCTIONS[name]


def _polynomial_degree(root: ast.AST, is_variable: Callable[[ast.Name], bool]) -> float:
    """The degree of a syntax tree as a polynomial in the names for which `is_variable` holds.

    Only +, -, * and division by a constant make a polynomial here. If anything else acts on the
    variable, even a whole power, the degree is infinity.
    """

    def degree(node: ast.AST) -> float:
        match node:
            case ast.Name():
                return float(is_variable(node))
            case ast.UnaryOp(_, operand):
                return degree(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return max(degree(left), degree(right))
            case ast.BinOp(left, ast.Mult(), right):
                return degree(left) + degree(right)
            case ast.BinOp(left, ast.Div(), right) if degree(right) == 0:
                return degree(left)
        names = (inner for inner in ast.walk(node) if isinstance(inner, ast.Name))
        return math.inf if any(map(is_variable, names)) else 0.0

    return degree(root)


def _inner_argument_nodes(node: ast.expr, is_inside: bool = False) -> Iterator[ast.expr]:
    """Yield the sums and function calls that lie inside a function, a power or a denominator.

    A peak, a step, a corner or a pole lies where one of these is zero, as x - m is at the top of
    exp(-(x - m)^2). For max(a, b), and any other call with two arguments, it is a - b.

    Args:
        node: The root of the syntax tree to search.
        is_inside: Whether the node itself lies inside a function, a power or a denominator.
    """
    if is_inside and (is_sum(node) or isinstance(node, ast.Call)):
        yield node
    match node:
        case ast.Call(_, [left, right]):
            yield from _inner_argument_nodes(ast.BinOp(left, ast.Sub(), right), is_inside=True)
        case ast.Call(_, [operand]):
            yield from _inner_argument_nodes(operand, is_inside=True)
        case ast.UnaryOp(_, operand):
            yield from _inner_argument_nodes(operand, is_inside)
        case ast.BinOp(left, operator, right):
            is_power = isinstance(operator, ast.Pow)
            is_quotient = isinstance(operator, ast.Div)
            yield from _inner_argument_nodes(left, is_inside or is_power)
            yield from _inner_argument_nodes(right, is_inside or is_power or is_quotient)
