"""The model matrix of a linear formula, such as "~ resin * log(time)".

A *variable* of a formula is a factor, or a function of factors: here resin and log(time). The
formula's *skeleton* is its text with the placeholders v0, v1, ... for the variables: here
"v0 * v1". The library formulaic sees only the skeleton, and works out which columns it stands for.
`ModelMatrix` computes those columns itself, in NumPy or in JAX.
"""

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

_MAX_TERMS = 1000
_MAX_COLUMNS = 2000
# The most tuples of terms that formulaic may list in order to expand one power.
_MAX_POWER_TUPLES = 201 * _MAX_TERMS
# A multiplicand in formulaic's name of a column, such as v0, v1[2] or v1[T.2]. The groups are the
# index of the variable, the mark "T." of a contrast with the reference level, and the level.
_MULTIPLICAND_NAME = re.compile(r"v(\d+)(?:\[(T\.)?(\d+)\])?")


class FormulaVariable(NamedTuple):
    """A variable of a linear formula: a factor, or a function of factors.

    Attributes:
        title: The variable's text in the names of columns, such as "log(time)".
        expression: The expression that computes the variable from the codes of the factors.
        is_bare: Whether the variable is one factor with no arithmetic, as a and C(a) are.
        is_categorical: Whether C(...) makes the factor's values categories, even if they are
            numbers.
    """

    title: str
    expression: Expression
    is_bare: bool
    is_categorical: bool = False


class FormulaTerms(NamedTuple):
    """The right side of a linear formula, split into its structure and its variables.

    Attributes:
        skeleton: The text with the placeholder vk wherever it had variable k.
        variables: The distinct variables, in the order of their first appearance.
    """

    skeleton: str
    variables: list[FormulaVariable]

    @classmethod
    def of(cls, tokens: Sequence[Token], factor_names: Sequence[str]) -> "FormulaTerms":
        """Parse the right side of a formula, in which a dot is the sum of all `factor_names`."""
        variables: dict[str, FormulaVariable] = {}

        def placeholder_for(variable_tokens: Sequence[Token]) -> str:
            variable = _variable_of(variable_tokens)
            variables.setdefault(variable.title, variable)
            return f"v{list(variables).index(variable.title)}"

        words = []
        start = 0
        while start < len(tokens):
            token = tokens[start]
            end = _end_of_item(tokens, start)
            if token == ("sign", "."):
                placeholders = [placeholder_for([Token("name", name)]) for name in factor_names]
                words.append(f"({'+'.join(placeholders)})")
            elif token.kind in ("name", "call") or token == ("sign", "{"):
                words.append(placeholder_for(tokens[start:end]))
                if tokens[end : end + 1] == [("sign", "**")]:
                    power = tokens_as_text(tokens[start : end + 2])
                    raise ValueError(
                        f'in a formula, "{power}" means interactions, and would add nothing. '
                        f"For the power, write I({power})."
                    )
            elif token.kind == "string" or token.text.startswith("np."):  # np.pi or np.e.
                raise _syntax_error(tokens)
            else:
                words.append(token.text)
            start = end
        return cls(_checked_skeleton(" ".join(words), tokens), list(variables.values()))


class _Multiplicand(NamedTuple):
    """One of the quantities whose product is a column of the model matrix.

    Attributes:
        variable: The index of a variable.
        level: The code of a level, for the 0/1 indicator that the variable is at that level. None
            for the variable's value itself.
    """

    variable: int
    level: float | None


class ModelMatrix:
    """The function from values of the factors to the columns of a linear model.

    Each column is a product of numeric variables, and of indicators that a factor is at one of its
    levels. The empty product is the intercept.

    Attributes:
        names: The name of each column.
        reference_levels: For each factor that enters by its levels, the level that the others are
            compared to, or None if no level is left without columns.
        numeric_names: The names of the factors that enter as numbers.
    """

    def __init__(
        self,
        terms: FormulaTerms,
        factors: Mapping[str, Factor],
        chosen_references: Mapping[str, str],
    ) -> None:
        """Work out the columns of a formula.

        Args:
            terms: The parsed right side.
            factors: The factors, by name.
            chosen_references: The reference levels that the formula chooses, by factor name. Any
                other factor is compared to its first level.
        """
        self._variables = terms.variables
        categorical = [_categorical_factor(variable, factors) for variable in terms.variables]
        level_orders = {
            factor.name: _reference_first(factor, chosen_references.get(factor.name))
            for factor in categorical
            if factor is not None
        }
        self.names: list[str] = []
        self.reference_levels: dict[str, str | None] = {}
        self.numeric_names: set[str] = set()
        self._columns: list[list[_Multiplicand]] = []
        for skeleton_name in _skeleton_column_names(terms.skeleton, categorical):
            self._add_column(skeleton_name, categorical, level_orders)

        # Each distinct multiplicand is computed once, and `_picks[i, j]` is the index among them of
        # the i-th one of column j. A shorter product is padded with the index -1, which picks 1.
        self._multiplicands = list(
            dict.fromkeys(multiplicand for column in self._columns for multiplicand in column)
        )
        longest = max(1, *map(len, self._columns))
        picks = []
        for column in self._columns:
            indices = [self._multiplicands.index(multiplicand) for multiplicand in column]
            picks.append(indices + [-1] * (longest - len(column)))
        self._picks = np.array(picks).T

    def __call__(self, values: Mapping[str, Array], factor_name: str | None = None) -> Array:
        """Compute the columns, along a last axis, from the codes of the factors.

        Args:
            values: The codes of each factor by name, as arrays of one shape.
            factor_name: If given, each column keeps only its multiplicands that depend on this
                factor.
        """
        first_codes = next(iter(values.values()))
        xp = array_namespace(first_codes)
        variable_values = [expression(values, xp) for expression in self.expressions]
        return self.products(variable_values, xp.ones_like(first_codes), factor_name)

    @property
    def expressions(self) -> list[Expression]:
        """The expression of each variable."""
        return [variable.expression for variable in self._variables]

    def products(
        self, variable_values: Sequence[Array], ones: Array, factor_name: str | None = None
    ) -> Array:
        """Compute the columns, along a last axis, from the values of the variables.

        Args:
            variable_values: The value of each of the `expressions`.
            ones: An array of ones with the shape of one column.
            factor_name: If given, each column keeps only its multiplicands that depend on this
                factor.
        """
        xp = array_namespace(ones)

        def value_of(multiplicand: _Multiplicand) -> Array:
            index, level = multiplicand
            depends_on = self._variables[index].expression.names
            if factor_name is not None and factor_name not in depends_on:
                return ones
            if level is None:
                return ones * variable_values[index]
            return xp.where(variable_values[index] == level, ones, 0)

        table = xp.stack([*map(value_of, self._multiplicands), ones], -1)
        with np.errstate(all="ignore"):
            first = table[..., self._picks[0]]
            return math.prod((table[..., picks] for picks in self._picks[1:]), start=first)

    def degree(self, name: str) -> float:
        """The highest degree of any column in this factor, or infinity if one is no polynomial."""
        degrees = [expression.degree(name) for expression in self.expressions]
        return max(sum(degrees[index] for index, _ in column) for column in self._columns)

    def is_product_of(self, factor_names: Sequence[str]) -> bool:
        """Whether each variable depends on exactly one of these factors."""
        return all(
            len(set(expression.names) & set(factor_names)) == 1 for expression in self.expressions
        )

    def _add_column(
        self,
        skeleton_name: str,
        categorical: Sequence[Factor | None],
        level_orders: Mapping[str, list[int]],
    ) -> None:
        """Append a column and its name, and record how its factors enter the model.

        Args:
            skeleton_name: The name that formulaic gave the column, such as "v0[T.1]:v1".
            categorical: For each variable, its factor if that enters by its levels, or else None.
            level_orders: For each such factor, the indices of the levels in formulaic's order.
        """
        column = []
        titles = []
        for digits, contrast_mark, position in _MULTIPLICAND_NAME.findall(skeleton_name):
            index = int(digits)
            variable = self._variables[index]
            factor = categorical[index]
            if factor is None:
                self.numeric_names.update(variable.expression.names)
                column.append(_Multiplicand(index, None))
                titles.append(variable.title)
                continue
            order = level_orders[factor.name]
            self.reference_levels.setdefault(factor.name, None)
            if contrast_mark:
                self.reference_levels[factor.name] = factor.label(order[0])
            level = order[int(position)]
            column.append(_Multiplicand(index, float(factor.codes[level])))
            titles.append(f"{variable.title}[{contrast_mark}{factor.label(level)}]")
        self._columns.append(column)
        self.names.append(":".join(titles) or "Intercept")


def syntax_tree(skeleton: str) -> ast.expr:
    """Python's syntax tree of a skeleton.

    Python has no colon operator, so @ takes its place. In the tree it has the precedence of *,
    though in a formula the colon binds more tightly.
    """
    return ast.parse(skeleton.replace(":", "@"), mode="eval").body


def _end_of_item(tokens: Sequence[Token], start: int) -> int:
    """The index just after the call, the {...} or the single token that begins at `start`."""
    if tokens[start].kind == "call":
        return closing_bracket(tokens, start + 1) + 1
    if tokens[start] == ("sign", "{"):
        return closing_bracket(tokens, start) + 1
    return start + 1


def _variable_of(tokens: Sequence[Token]) -> FormulaVariable:
    """The variable for a name, for C(a), for I(...) or its synonym {...}, or for another call."""
    head = tokens[0]
    if head.kind == "name":
        return FormulaVariable(head.text, Expression(tokens), is_bare=True)
    inner = tokens[1:-1] if head.text == "{" else tokens[2:-1]
    if head.text == "C":
        title = tokens_as_text(tokens)
        return FormulaVariable(title, Expression(inner), is_bare=True, is_categorical=True)
    if head.text in ("I", "{"):
        return FormulaVariable(f"I({tokens_as_text(inner)})", Expression(inner), is_bare=False)
    return FormulaVariable(tokens_as_text(tokens), Expression(tokens), is_bare=False)


def _checked_skeleton(skeleton: str, tokens: Sequence[Token]) -> str:
    """An equivalent skeleton that formulaic can expand quickly.

    A short skeleton can stand for billions of terms, so one that may have over `_MAX_TERMS` is
    refused. The formula's `tokens` serve only for the message of a syntax error.
    """
    try:
        if _term_count_bound(syntax_tree(skeleton)) > _MAX_TERMS:
            raise ValueError(f"the formula has over {_MAX_TERMS:,} terms: use fewer interactions.")
        while (rewritten := _without_high_power(skeleton)) is not None:
            skeleton = rewritten
    except (SyntaxError, RecursionError, MemoryError):
        raise _syntax_error(tokens) from None
    return skeleton


def _term_count_bound(node: ast.expr) -> int:
    """An upper bound on the number of terms that a node expands to, capped at `_MAX_TERMS` + 1.

    Raises:
        SyntaxError: If the node holds anything that a formula may not.
    """
    match node:
        case ast.Name() | ast.Constant(0 | 1):
            count = 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            count = _term_count_bound(operand)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))) if power > 0:
            base_count = _term_count_bound(left)
            orders = range(1, min(power, base_count) + 1)
            count = sum(math.comb(base_count, order) for order in orders)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div(), right):
            count = _term_count_bound(left) + _term_count_bound(right)
        case ast.BinOp(left, ast.MatMult(), right):
            count = _term_count_bound(left) * _term_count_bound(right)
        case ast.BinOp(left, ast.Mult(), right):
            count = (_term_count_bound(left) + 1) * (_term_count_bound(right) + 1) - 1
        case _:
            raise SyntaxError
    return min(count, _MAX_TERMS + 1)


def _without_high_power(skeleton: str) -> str | None:
    """The skeleton with one high power written as a product, or None if it has no such power.

    formulaic expands (a + b + c)^k by listing every k-tuple of terms, but a product step by step.
    """
    for node in reversed(list(ast.walk(syntax_tree(skeleton)))):
        match node:
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                base_count = _term_count_bound(left)
                if power >= 10 or base_count**power > _MAX_POWER_TUPLES:
                    base = skeleton[node.col_offset : node.end_col_offset].rpartition("**")[0]
                    product = " * ".join([base] * min(power, base_count))
                    before = skeleton[: node.col_offset]
                    after = skeleton[node.end_col_offset :]
                    return f"{before}({product}){after}"
    return None


def _syntax_error(tokens: Sequence[Token]) -> ValueError:
    hint = advice.hint_for_syntax(tokens, is_formula=True)
    hint = hint or "join its terms by + - * : or /, and put arithmetic in I(...)."
    return ValueError(f'cannot read "{tokens_as_text(tokens)[:80]}" as a formula: {hint}')


def _categorical_factor(variable: FormulaVariable, factors: Mapping[str, Factor]) -> Factor | None:
    """The factor by whose levels a variable enters the model, or None for a numeric variable.

    Arithmetic on a text factor is refused, and so is C(...) of an interval.
    """
    for name in variable.expression.names:
        if name not in factors:
            continue
        factor = factors[name]
        if not variable.is_bare:
            require_numbers(factor, f'"{variable.title}"')
        if variable.is_categorical and factor.is_interval:
            raise ValueError(
                f'"{variable.title}" needs levels, and "{factor.name}" is an interval.'
            )
        if factor.is_text or variable.is_categorical:
            return factor
    return None


def _reference_first(factor: Factor, reference: str | None) -> list[int]:
    """The indices of a factor's levels, with that of the reference level first."""
    first = 0 if reference is None else factor.level_index(reference)
    others = [index for index in range(len(factor.values)) if index != first]
    return [first, *others]


def _skeleton_column_names(skeleton: str, categorical: Sequence[Factor | None]) -> list[str]:
    """Ask formulaic for the columns of a skeleton, by letting it expand one dummy row.

    Args:
        skeleton: The formula, in the placeholders v0, v1, ...
        categorical: For each variable, its factor if that enters by its levels, or else None.

    Returns:
        Names such as "v0[T.1]:v1", in which the levels are numbered from the reference level 0.
    """
    formulaic = import_optional("formulaic", "a linear formula")
    pandas = import_optional("pandas", "a linear formula")
    level_counts = {}
    dummy_row = {}
    for index, factor in enumerate(categorical):
        placeholder = f"v{index}"
        if factor is None:
            dummy_row[placeholder] = [1.0]
        else:
            level_counts[placeholder] = len(factor.values)
            dummy_row[placeholder] = pandas.Categorical([0], range(len(factor.values)))
    try:
        formula = formulaic.Formula(skeleton)
        # This counts the reference levels too, so it can be several times the number of columns.
        column_bound = sum(
            math.prod(level_counts.get(str(variable), 1) for variable in term.factors)
            for term in formula
        )
        if column_bound > 8 * _MAX_COLUMNS:
            raise ValueError(f"the formula has over {_MAX_COLUMNS:,} columns: use fewer levels.")
        names = list(formula.get_model_matrix(data_frame_of(dummy_row, [0]), context={}).columns)
    except formulaic.errors.FormulaicError as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"cannot read the formula: {cause}") from None
    except TypeError:  # formulaic fails in this way on 0 / x.
        raise ValueError('cannot read the formula: 0 may only stand alone, as in "0 +".') from None
    if not names:
        raise ValueError("the formula has no terms.")
    return names
