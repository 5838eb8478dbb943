"""What the syntax tree of an expression tells about its shape, before anything is evaluated."""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import TypeAlias

import numpy as np

from ..base.algebra import Array
from . import advice
from .tokens import Token, closing_bracket


def polynomial_degree(node: ast.AST, is_variable: Callable[[ast.Name], bool]) -> float:
    """The degree in one variable of a polynomial made by + - and *, and otherwise infinity."""
    match node:
        case ast.Name():
            return float(is_variable(node))
        case ast.UnaryOp(_, operand):
            return polynomial_degree(operand, is_variable)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(polynomial_degree(left, is_variable), polynomial_degree(right, is_variable))
        case ast.BinOp(left, ast.Mult(), right):
            return polynomial_degree(left, is_variable) + polynomial_degree(right, is_variable)
        case ast.BinOp(left, ast.Div(), right) if not polynomial_degree(right, is_variable):
            return polynomial_degree(left, is_variable)
    names = (inner for inner in ast.walk(node) if isinstance(inner, ast.Name))
    return math.inf if any(map(is_variable, names)) else 0.0


def inner_argument_nodes(node: ast.AST, is_inside: bool = False) -> Iterator[ast.expr]:
    """The sums, and the values of functions, that a function, a power or a division acts on.

    A peak, a step, a corner or a pole lies where one of these is zero, as x - m is at the top of
    exp(-(x - m)^2). For max(a, b), that is the difference a - b.
    """
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    if is_inside and isinstance(node, ast.expr) and (is_sum or isinstance(node, ast.Call)):
        yield node
    match node:
        case ast.Call(_, [left, right]):
            yield from inner_argument_nodes(ast.BinOp(left, ast.Sub(), right), True)
        case ast.Call(_, [operand]):
            yield from inner_argument_nodes(operand, True)
        case ast.UnaryOp(_, operand):
            yield from inner_argument_nodes(operand, is_inside)
        case ast.BinOp(left, sign, right):
            yield from inner_argument_nodes(left, is_inside or isinstance(sign, ast.Pow))
            yield from inner_argument_nodes(right, is_inside or isinstance(sign, ast.Pow | ast.Div))


_SAME = "exp expm1 log log2 log10 log1p sqrt abs sin cos tan arctan sinh cosh tanh minimum maximum"
# From the name in a model to that in NumPy and in JAX.
FUNCTIONS = {name: name for name in _SAME.split()}
FUNCTIONS |= {"ln": "log", "atan": "arctan", "min": "minimum", "max": "maximum"}
_LISTED = [name for name in FUNCTIONS if name not in ("arctan", "minimum", "maximum")]
FUNCTIONS |= {"pmin": "minimum", "pmax": "maximum"}  # As R writes them.
_POWERS = ("pow", "power")
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
_OPERATIONS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
_PERIODIC = ("sin", "cos", "tan")
_MOST_TOKENS = 400

_Node: TypeAlias = Callable[[Mapping[str, Array], ModuleType], Array]


class Expression:
    """Arithmetic on names. `names` lists them in the order that they first appear."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        self.names = tuple(dict.fromkeys(x.text for x in tokens if x.kind == "name"))
        if len(tokens) > _MOST_TOKENS:
            raise ValueError(f"an expression may have {_MOST_TOKENS} names and signs at most.")
        _require_known_functions(tokens)
        # Python's parser sees places alone, so a factor may be called "yield" or "lambda".
        parts = (x.text if x.kind == "sign" else f"_{k}" for k, x in enumerate(tokens))
        try:
            self._tree = ast.parse(" ".join(parts), mode="eval").body
            self._root = self._node(self._tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise self._unreadable() from None

    def __call__(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        with np.errstate(all="ignore"):
            return self._root(values, xp)

    def degree(self, name: str) -> float:
        """Its degree as a polynomial in this name, or infinity if it is not plainly one."""
        if name not in self.names:
            return 0.0
        return polynomial_degree(self._tree, lambda node: self._token(node) == ("name", name))

    def inner_arguments(self, values: Mapping[str, Array]) -> list[Array]:
        """The values of the inner parts whose zeros mark its peaks, steps, corners and poles."""
        with np.errstate(all="ignore"):
            return [node(values, np) for node in self._arguments]

    def phases(self, values: Mapping[str, Array]) -> list[Array]:
        """The angles of the periodic functions among those inner parts."""
        with np.errstate(all="ignore"):
            return [node(values, np) for node in self._phases]

    @cached_property
    def can_cancel(self) -> bool:
        """Whether it may lose digits: in a sum, or near a zero of a function such as sin."""
        return any(isinstance(x, ast.Add | ast.Sub | ast.Call) for x in ast.walk(self._tree))

    @cached_property
    def _phases(self) -> list[_Node]:
        return [
            self._node(node.args[0])
            for node in inner_argument_nodes(self._tree)
            if isinstance(node, ast.Call)
            and isinstance(node.func, ast.Name)
            and self._is_call(node.func, _PERIODIC)
        ]

    @cached_property
    def _arguments(self) -> list[_Node]:
        return [self._node(node) for node in inner_argument_nodes(self._tree)]

    def _node(self, node: ast.expr) -> _Node:
        match node:
            case ast.Name():
                kind, text = self._token(node)
                if kind == "name":
                    return lambda values, xp: values[text]
                if kind == "number":
                    number = _CONSTANTS[text] if text in _CONSTANTS else float(text)
                    return lambda values, xp: xp.asarray(number)
            case ast.Call(ast.Name() as head, [left, right], []) if self._is_call(head, _POWERS):
                return self._node(ast.BinOp(left, ast.Pow(), right))
            case ast.BinOp(left, ast.Pow(), ast.Name() as right) if self._token(
                right
            ).kind == "number" and re.fullmatch(
                r"\d\d?", self._token(right).text
            ):  # A whole power has finite derivatives at zero.
                base, power = self._node(left), int(self._token(right).text)
                return lambda values, xp: base(values, xp) ** power
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATIONS:
                a, b = self._node(left), self._node(right)
                name = _OPERATIONS[type(sign)]
                return lambda values, xp: getattr(xp, name)(a(values, xp), b(values, xp))
            case ast.UnaryOp(change, operand) if type(change) in _OPERATIONS:
                a = self._node(operand)
                return lambda values, xp: getattr(xp, _OPERATIONS[type(change)])(a(values, xp))
            case ast.Call(ast.Name() as head, arguments, []) if self._token(head).kind == "call":
                name = _function(self._token(head).text, len(arguments))
                parts = list(map(self._node, arguments))
                return lambda values, xp: getattr(xp, name)(*(x(values, xp) for x in parts))
        raise self._unreadable()

    def _token(self, node: ast.Name) -> Token:
        return self._tokens[int(node.id[1:])]

    def _is_call(self, node: ast.Name, names: Sequence[str]) -> bool:
        return self._token(node).kind == "call" and self._token(node).text in names

    def _unreadable(self) -> ValueError:
        text = " ".join(token.text for token in self._tokens)[:80]
        cure = advice.hint_for_syntax(self._tokens, is_formula=False)
        cure = cure or "it takes + - * / ^, round brackets and functions."
        return ValueError(f'cannot read "{text}" as arithmetic: {cure}')


def _require_known_functions(tokens: Sequence[Token]) -> None:
    for place, token in enumerate(tokens):
        if token.kind == "call" and token.text not in (*FUNCTIONS, *_POWERS):
            call = tokens[place : closing_bracket(tokens, place + 1) + 1]
            hint = advice.hint_for_function(call, _LISTED)
            raise ValueError(f'a model has no function "{token.text}". {hint}')


def _function(name: str, count: int) -> str:
    """NumPy's name for a function that is called with `count` arguments."""
    wanted = 2 if name in _POWERS else getattr(np, FUNCTIONS[name]).nin
    if count != wanted:
        hint = " For the base b, write log(x) / log(b)." if (name, count) == ("log", 2) else ""
        raise ValueError(f'"{name}" takes {wanted} in its brackets, not {count}.{hint}')
    return FUNCTIONS[name]
