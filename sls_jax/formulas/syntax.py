"""A model's text is data: names, numbers, arithmetic and a few functions. None of it is run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base import labels
from ..base.algebra import Array

_SAME = "exp expm1 log log2 log10 log1p sqrt abs sin cos tan arctan sinh cosh tanh minimum maximum"
# From the name in a model to that in NumPy and in JAX.
FUNCTIONS = {name: name for name in _SAME.split()}
FUNCTIONS |= {"ln": "log", "atan": "arctan", "min": "minimum", "max": "maximum"}
_OPERATIONS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?:np\.)?(?P<call>[^\W\d]\w*)(?=\s*\()|(?P<name>[^\W\d][\w\u0300-\u036f]*|`[^`\n]+`)"
    r"|(?P<sign>\*\*|[-+*/^():,~{}]|\.(?!\w)))"
)
_MOST_CHARACTERS, _MOST_TOKENS = 20_000, 400

_Node: TypeAlias = Callable[[Mapping[str, Array], ModuleType], Array]


class Token(NamedTuple):
    """Its kind is "number", "name", "call" or "sign"."""

    kind: str
    text: str


def tokens_of(text: object) -> list[Token]:
    if not isinstance(text, str) or not text.strip() or len(text) > _MOST_CHARACTERS:
        raise ValueError('a model is a line of text, such as "~ a + b" or "top * x / (half + x)".')
    found, place, text = [], 0, text.replace("\u2212", "-").strip()
    while place < len(text):
        if not (match := _TOKEN.match(text, place)):
            raise ValueError(
                f'the model may not hold "{text[place:].strip()[:20]}": it takes names, numbers, '
                "arithmetic and a few functions. Put a name with other signs in `backticks`."
            )
        kind, place = str(match.lastgroup), match.end()
        found.append(Token(kind, "**" if match[kind] == "^" else match[kind].strip("`").strip()))
    return found


def shown(tokens: Sequence[Token]) -> str:
    return "".join(token.text for token in tokens)


class Expression:
    """Arithmetic on names. `names` lists them in the order that they first appear."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        self.names = tuple(dict.fromkeys(x.text for x in tokens if x.kind == "name"))
        if len(tokens) > _MOST_TOKENS:
            raise ValueError(f"an expression may have {_MOST_TOKENS} names and signs at most.")
        # Python's parser sees places alone, so a factor may be called "yield" or "lambda".
        parts = (x.text if x.kind == "sign" else f"_{k}" for k, x in enumerate(tokens))
        try:
            self._root = self._node(ast.parse(" ".join(parts), mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            raise self._unreadable() from None

    def __call__(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        with np.errstate(all="ignore"):
            return self._root(values, xp)

    def _node(self, node: ast.expr) -> _Node:
        match node:
            case ast.Name():
                kind, text = self._token(node)
                if kind == "name":
                    return lambda values, xp: values[text]
                return lambda values, xp: xp.asarray(float(text))
            case ast.BinOp(left, ast.Pow(), ast.Name() as right) if self._token(
                right
            ).kind == "number" and re.fullmatch(
                r"\d\d?", self._token(right).text
            ):  # A whole power has finite derivatives at zero.
                base, power = self._node(left), int(self._token(right).text)
                return lambda values, xp: base(values, xp) ** power
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATIONS:
                a, b = self._node(left), self._node(right)
                return lambda values, xp: _OPERATIONS[type(sign)](a(values, xp), b(values, xp))
            case ast.UnaryOp(change, operand) if type(change) in _OPERATIONS:
                a = self._node(operand)
                return lambda values, xp: _OPERATIONS[type(change)](a(values, xp))
            case ast.Call(ast.Name() as head, arguments, []) if self._token(head).kind == "call":
                name = _function(self._token(head).text, len(arguments))
                parts = list(map(self._node, arguments))
                return lambda values, xp: getattr(xp, name)(*(x(values, xp) for x in parts))
        raise self._unreadable()

    def _token(self, node: ast.Name) -> Token:
        return self._tokens[int(node.id[1:])]

    def _unreadable(self) -> ValueError:
        return ValueError(
            f'cannot read "{" ".join(x.text for x in self._tokens)[:80]}" as arithmetic: '
            "check its brackets, and write every product with *."
        )


def _function(name: str, count: int) -> str:
    if name not in FUNCTIONS:
        hint = "Write x + I(x**2)." if name == "poly" else labels.suggestion(name, list(FUNCTIONS))
        raise ValueError(f'a model has no function "{name}". {hint}')
    if count != (wanted := getattr(np, FUNCTIONS[name]).nin):
        raise ValueError(f'"{name}" takes {wanted} in its brackets, not {count}.')
    return FUNCTIONS[name]
