"""What the syntax tree of an expression tells about its shape, before anything is evaluated."""

import ast
import math
from collections.abc import Callable, Iterator


def degree(node: ast.AST, is_variable: Callable[[ast.Name], bool]) -> float:
    """The degree in one variable of a polynomial made by + - and *, and otherwise infinity."""
    match node:
        case ast.Name():
            return float(is_variable(node))
        case ast.UnaryOp(_, operand):
            return degree(operand, is_variable)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(degree(left, is_variable), degree(right, is_variable))
        case ast.BinOp(left, ast.Mult(), right):
            return degree(left, is_variable) + degree(right, is_variable)
        case ast.BinOp(left, ast.Div(), right) if not degree(right, is_variable):
            return degree(left, is_variable)
    names = (inner for inner in ast.walk(node) if isinstance(inner, ast.Name))
    return math.inf if any(map(is_variable, names)) else 0.0


def arguments(node: ast.AST, is_inside: bool = False) -> Iterator[ast.expr]:
    """The sums, and the values of functions, that a function, a power or a division acts on.

    A peak, a step, a corner or a pole lies where one of these is zero, as x - m is at the top of
    exp(-(x - m)^2). For max(a, b), that is the difference a - b.
    """
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    if is_inside and isinstance(node, ast.expr) and (is_sum or isinstance(node, ast.Call)):
        yield node
    match node:
        case ast.Call(_, [left, right]):
            yield from arguments(ast.BinOp(left, ast.Sub(), right), True)
        case ast.Call(_, [operand]):
            yield from arguments(operand, True)
        case ast.UnaryOp(_, operand):
            yield from arguments(operand, is_inside)
        case ast.BinOp(left, sign, right):
            yield from arguments(left, is_inside or isinstance(sign, ast.Pow))
            yield from arguments(right, is_inside or isinstance(sign, ast.Pow | ast.Div))
