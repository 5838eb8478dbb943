"""Linear formulas. formulaic works out the columns, from a text that holds stand-ins alone."""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..base.algebra import Array, array_namespace
from ..base.extras import data_frame_of, import_optional
from . import advice
from .expression import Expression
from .factors import Factor, require_numbers
from .tokens import Token, closing_bracket, tokens_as_text

_MOST_TERMS, _MOST_COLUMNS = 1000, 2000
_PART = re.compile(r"v(\d+)(?:\[(T\.)?(\d+)\])?")


class FormulaVariable(NamedTuple):
    """A factor, or a function of some. `is_categorical` if C(...) makes its numbers categories."""

    title: str
    expression: Expression
    is_bare: bool
    is_categorical: bool = False


class FormulaTerms(NamedTuple):
    """A formula with v0, v1, ... in the place of its atoms."""

    skeleton: str
    variables: list[FormulaVariable]

    @classmethod
    def of(cls, tokens: Sequence[Token], every: Sequence[str]) -> "FormulaTerms":
        """A dot stands for the sum of `every` factor."""
        atoms: dict[str, FormulaVariable] = {}
        parts, place = [], 0

        def stand_in(own: Sequence[Token]) -> str:
            atom = _atom(own)
            atoms.setdefault(atom.title, atom)
            return f"v{list(atoms).index(atom.title)}"

        while place < len(tokens):
            token, end = tokens[place], place + 1
            if token.kind == "call" or token == ("sign", "{"):
                end = closing_bracket(tokens, place + (token.kind == "call")) + 1
            if token == ("sign", "."):
                parts.append(f"({'+'.join(stand_in([Token('name', x)]) for x in every)})")
            elif end > place + 1 or token.kind == "name":
                parts.append(stand_in(tokens[place:end]))
                if tokens[end : end + 1] == [("sign", "**")]:
                    own = tokens_as_text(tokens[place : end + 2])
                    raise ValueError(
                        f'in a formula, "{own}" means interactions, and would add nothing. '
                        f"For the power, write I({own})."
                    )
            elif token.kind == "string" or token.text.startswith("np."):
                raise _unreadable(tokens)
            else:
                parts.append(token.text)
            place = end
        return cls(_checked_skeleton(" ".join(parts), tokens), list(atoms.values()))


class ModelMatrix:
    """Each column is a product of atoms, and of tests that a factor is at one of its levels.

    `references` has each factor that enters by its levels, with the level that the others are
    compared to, or None if every level has columns of its own. `numeric` names the factors that
    enter as numbers.
    """

    def __init__(
        self,
        terms: FormulaTerms,
        factors: Mapping[str, Factor],
        chosen_references: Mapping[str, str],
    ) -> None:
        self._atoms = terms.variables
        owners = [_with_levels(atom, factors) for atom in terms.variables]
        orders = {x.name: _reference_first(x, chosen_references.get(x.name)) for x in owners if x}
        self._parts: list[list[tuple[int, float | None]]] = []
        self.names: list[str] = []
        self.reference_levels: dict[str, str | None] = {}
        self.numeric_names: set[str] = set()
        for column in _columns(terms.skeleton, owners):
            parts: list[tuple[int, float | None]] = []
            titles = []
            for number, contrast, level in _PART.findall(column):
                owner, title = owners[int(number)], terms.variables[int(number)].title
                if owner is None:
                    self.numeric_names.update(terms.variables[int(number)].expression.names)
                    parts.append((int(number), None))
                    titles.append(title)
                    continue
                order = orders[owner.name]
                self.reference_levels.setdefault(owner.name, None)
                if contrast:
                    self.reference_levels[owner.name] = owner.label(order[0])
                parts.append((int(number), float(owner.codes[order[int(level)]])))
                titles.append(f"{title}[{contrast}{owner.label(order[int(level)])}]")
            self._parts.append(parts)
            self.names.append(":".join(titles) or "Intercept")

        # Each distinct part is worked out once, and a column picks its own; the last is 1.
        self._distinct = list(dict.fromkeys(part for own in self._parts for part in own))
        depth = max(1, *map(len, self._parts))
        self._picks = np.array(
            [[*map(self._distinct.index, own), *[-1] * (depth - len(own))] for own in self._parts]
        ).T

    def __call__(self, values: Mapping[str, Array], factor: str | None = None) -> Array:
        """With a `factor`, the part of each column that depends on it."""
        first = next(iter(values.values()))
        atoms = [expression(values, array_namespace(first)) for expression in self.expressions]
        return self.products(atoms, array_namespace(first).ones_like(first), factor)

    @property
    def expressions(self) -> list[Expression]:
        return [atom.expression for atom in self._atoms]

    def products(self, atoms: Sequence[Array], ones: Array, factor: str | None = None) -> Array:
        """The columns, from the values of the `expressions`."""
        xp = array_namespace(ones)

        def value(number: int, level: float | None) -> Array:
            if factor is not None and factor not in self._atoms[number].expression.names:
                return ones
            return (
                ones * atoms[number] if level is None else xp.where(atoms[number] == level, ones, 0)
            )

        parts = xp.stack([*(value(*part) for part in self._distinct), ones], -1)
        with np.errstate(all="ignore"):
            return math.prod(
                (parts[..., own] for own in self._picks[1:]), start=parts[..., self._picks[0]]
            )

    def degree(self, name: str) -> float:
        """The highest degree of any column in this factor, or infinity if one is no polynomial."""
        degrees = [atom.expression.degree(name) for atom in self._atoms]
        return max(sum(degrees[number] for number, _ in parts) for parts in self._parts)

    def is_product_of(self, factors: Sequence[str]) -> bool:
        """Whether each atom depends on just one of them."""
        return all(len(set(x.expression.names) & set(factors)) == 1 for x in self._atoms)


def _atom(tokens: Sequence[Token]) -> FormulaVariable:
    head = tokens[0]
    if head.kind == "name":
        return FormulaVariable(head.text, Expression(tokens), True)
    inner = tokens[1:-1] if head.text == "{" else tokens[2:-1]
    if head.text == "C":
        return FormulaVariable(tokens_as_text(tokens), Expression(inner), True, True)
    if head.text in "{I":
        return FormulaVariable(f"I({tokens_as_text(inner)})", Expression(inner), False)
    return FormulaVariable(tokens_as_text(tokens), Expression(tokens), False)


def _reference_first(factor: Factor, reference: str | None) -> list[int]:
    """The places of the levels, with that of the reference level first."""
    first = 0 if reference is None else factor.level_index(reference)
    return [first, *(k for k in range(len(factor.values)) if k != first)]


def _with_levels(atom: FormulaVariable, factors: Mapping[str, Factor]) -> Factor | None:
    for factor in (factors[name] for name in atom.expression.names if name in factors):
        if not atom.is_bare:
            require_numbers(factor, f'"{atom.title}"')
        if atom.is_categorical and factor.is_interval:
            raise ValueError(f'"{atom.title}" needs levels, and "{factor.name}" is an interval.')
        if factor.is_text or atom.is_categorical:
            return factor
    return None


def syntax_tree(skeleton: str) -> ast.expr:
    """Python's reading of a skeleton, in which @ stands for the colon, and binds as * does."""
    return ast.parse(skeleton.replace(":", "@"), mode="eval").body


def _checked_skeleton(skeleton: str, tokens: Sequence[Token]) -> str:
    """A skeleton that formulaic can expand quickly. A short one can stand for billions of terms."""
    try:
        if _term_count(syntax_tree(skeleton)) > _MOST_TERMS:
            raise ValueError(f"the formula has over {_MOST_TERMS:,} terms: use fewer interactions.")
        while (shorter := _without_high_power(skeleton)) is not None:
            skeleton = shorter
    except (SyntaxError, RecursionError, MemoryError):
        raise _unreadable(tokens) from None
    return skeleton


def _term_count(node: ast.expr) -> int:
    """No less than the number of terms, or just over the most that a formula may have."""
    match node:
        case ast.Name() | ast.Constant(0 | 1):
            count = 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            count = _term_count(operand)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power > 0:
            size = _term_count(left)
            count = sum(math.comb(size, order + 1) for order in range(min(power, size)))
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right):
            count = _term_count(left) + _term_count(right)
        case ast.BinOp(left, ast.MatMult(), right):
            count = _term_count(left) * _term_count(right)
        case ast.BinOp(left, ast.Mult(), right):
            count = (_term_count(left) + 1) * (_term_count(right) + 1) - 1
        case _:
            raise SyntaxError
    return min(count, _MOST_TERMS + 1)


def _without_high_power(skeleton: str) -> str | None:
    """The skeleton with one high power written as a product, or None if it has no such power.

    formulaic expands (a + b + c)^k by listing every k-tuple of terms, but a product step by step.
    """
    for node in reversed(list(ast.walk(syntax_tree(skeleton)))):
        match node:
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                size = _term_count(left)
                if power >= 10 or size**power > 201 * _MOST_TERMS:
                    base = skeleton[node.col_offset : node.end_col_offset].rpartition("**")[0]
                    product = " * ".join([base] * min(power, size))
                    before = skeleton[: node.col_offset]
                    return f"{before}({product}){skeleton[node.end_col_offset :]}"
    return None


def _unreadable(tokens: Sequence[Token]) -> ValueError:
    cure = advice.hint_for_syntax(tokens, is_formula=True)
    cure = cure or "join its terms by + - * : or /, and put arithmetic in I(...)."
    return ValueError(f'cannot read "{tokens_as_text(tokens)[:80]}" as a formula: {cure}')


def _columns(skeleton: str, owners: Sequence[Factor | None]) -> list[str]:
    formulaic, pandas = (import_optional(x, "a linear formula") for x in ("formulaic", "pandas"))
    sizes = {f"v{k}": len(x.values) if x else 0 for k, x in enumerate(owners)}
    row = {x: pandas.Categorical([0], range(n)) if n else [1.0] for x, n in sizes.items()}
    try:
        formula = formulaic.Formula(skeleton)
        widths = (math.prod(sizes.get(str(x)) or 1 for x in term.factors) for term in formula)
        if sum(widths) > 8 * _MOST_COLUMNS:
            raise ValueError(f"the formula has over {_MOST_COLUMNS:,} columns: use fewer levels.")
        columns = list(formula.get_model_matrix(data_frame_of(row, [0]), context={}).columns)
    except formulaic.errors.FormulaicError as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"cannot read the formula: {cause}") from None
    except TypeError:  # As formulaic fails on 0 / x.
        raise ValueError('cannot read the formula: 0 may only stand alone, as in "0 +".') from None
    if not columns:
        raise ValueError("the formula has no terms.")
    return columns
