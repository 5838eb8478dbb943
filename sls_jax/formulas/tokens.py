"""The tokenizer of model texts, which also translates the spellings of R, patsy and NumPy.

`tokens_of` splits a text into tokens. `normalise_categorical_calls` then reduces the many ways to
mark a factor as categorical to the one form C(a). As in the messages, a *sign* is an operator, a
bracket or a punctuation mark.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

# A name may hold combining accents, and inner dots as in R.
_WORD = r"[^\W\d][\w\u0300-\u036f]*(?:\.[\w\u0300-\u036f]+)*"
_MODULE_PREFIX = r"(?:np|numpy|jnp|math)\."
# Text in straight or typographic quotation marks.
_QUOTED = r"""(?:"[^"\n]*"|'[^'\n]*'|[\u2018\u201c][^\u2019\u201d\n]*[\u2019\u201d])"""
# One token. The name of the group that matches tells what it is.
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|{_MODULE_PREFIX}(?P<constant>pi|e)(?![\w.])"
    rf"|Q\s*\(\s*(?P<quoted_name>{_QUOTED})\s*\)"
    rf"|(?:{_MODULE_PREFIX})?(?P<call>{_WORD})(?=\s*\()"
    rf"|(?P<name>{_WORD}|`[^`\n]+`)"
    rf"|(?P<string>{_QUOTED})"
    r"|(?P<sign>\*\*|%in%|[-+*/^():,~{}\u00b7\u00d7\u00f7\u2013]|=(?!=)|\.(?!\w)))"
)
# "b %in% a" is R's other way to write an interaction. The last four come from word processors.
_SIGN_SYNONYMS = {
    "^": "**",
    "%in%": ":",
    "\u00b7": "*",
    "\u00d7": "*",
    "\u00f7": "/",
    "\u2013": "-",
}
_MAX_CHARACTERS = 20_000

# The functions that mark a factor as categorical, and those that choose its reference level.
_CATEGORICAL_FUNCTIONS = ("C", "factor", "as.factor", "relevel")
_TREATMENT_CONTRASTS = ("Treatment", "contr.treatment")
# The keywords that may stand before a contrast or a reference level in such a call.
_CONTRAST_KEYWORDS = ("reference", "base", "ref", "contrast", "contrasts")


class Token(NamedTuple):
    """One word, number or sign of a model's text.

    Attributes:
        kind: "number" (which includes np.pi and np.e), "name", "string", "sign", or "call" for
            the name of a function, whose opening bracket is the next token.
        text: The token in its standard spelling, without quotation marks or backticks.
    """

    kind: str
    text: str


def tokens_of(text: object) -> list[Token]:
    """Split a model's text into tokens.

    Raises:
        ValueError: If the text holds anything that is not a token. The message says what to write.
    """
    if not isinstance(text, str) or not text.strip() or len(text) > _MAX_CHARACTERS:
        raise ValueError('a model is a line of text, such as "~ a + b" or "top * x / (half + x)".')
    text = text.replace("\u2212", "-").strip()
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            rest = text[position:].strip()
            hint = _hint_for_sign(text[: len(text) - len(rest)], rest)
            raise ValueError(f'the model may not hold "{rest[:20]}": {hint}')
        group = str(match.lastgroup)
        tokens.append(_standard_token(group, match[group]))
        position = match.end()
    return tokens


def tokens_as_text(tokens: Sequence[Token]) -> str:
    """Join tokens into a text, with spaces only between two names."""
    pieces = []
    for index, token in enumerate(tokens):
        if index and token.kind == tokens[index - 1].kind == "name":
            pieces.append(" ")
        pieces.append(f"'{token.text}'" if token.kind == "string" else token.text)
    return "".join(pieces)


def closing_bracket(tokens: Sequence[Token], opening: int) -> int:
    """The index of the bracket that closes the one at the index `opening`."""
    depth = 0
    for index in range(opening, len(tokens)):
        if tokens[index] in (("sign", "("), ("sign", "{")):
            depth += 1
        elif tokens[index] in (("sign", ")"), ("sign", "}")):
            depth -= 1
        if depth == 0:
            return index
    raise ValueError(f'"{tokens_as_text(tokens[opening:])[:40]}" lacks its closing bracket.')


def normalise_categorical_calls(tokens: Sequence[Token]) -> tuple[list[Token], dict[str, str]]:
    """Rewrite as C(a) every call that marks a factor a as categorical.

    The calls are C(a, Treatment('b')) of patsy, C(a, contr.treatment(base='b')) of formulaic, and
    factor(a), as.factor(a) and relevel(a, ref='b') of R.

    Returns:
        The rewritten tokens, and the reference levels that the calls chose, by factor name.
    """
    normalised: list[Token] = []
    reference_levels: dict[str, str] = {}
    index = 0
    while index < len(tokens):
        if not _starts_with_call(tokens[index:], _CATEGORICAL_FUNCTIONS):
            normalised.append(tokens[index])
            index += 1
            continue
        end = closing_bracket(tokens, index + 1) + 1
        name, reference = _factor_and_reference(tokens[index:end])
        if reference is not None and reference_levels.setdefault(name, reference) != reference:
            raise ValueError(f'the formula gives "{name}" two reference levels: choose one.')
        normalised += [
            Token("call", "C"),
            Token("sign", "("),
            Token("name", name),
            Token("sign", ")"),
        ]
        index = end
    return normalised, reference_levels


def _standard_token(group: str, text: str) -> Token:
    """The token for a text that matched this group of `_TOKEN`."""
    if group == "constant":
        return Token("number", f"np.{text}")
    if group == "quoted_name":
        return Token("name", text[1:-1].strip())
    if group == "string":
        return Token("string", text[1:-1].strip())
    if group == "sign":
        return Token("sign", _SIGN_SYNONYMS.get(text, text))
    return Token(group, text.strip("`").strip())


def _hint_for_sign(before: str, rest: str) -> str:
    """Say what to write instead of the unknown sign with which `rest` starts.

    `before` is the text up to that sign. Other hints are in `advice`, which imports this module.
    """
    follows_name = re.search(r"\w$", before) is not None
    if re.match(r"[<>\u2264\u2265]|[=!]=", rest):
        return (
            "it takes no comparisons. For a line that bends at x0, write max(x - x0, 0). For a "
            "step or a group, add a factor that is 0 or 1."
        )
    if rest[0] == "|":
        return (
            "it takes no random effects or groups after a bar. For fixed blocks, write "
            "+ C(block). For an absolute value, write abs(x)."
        )
    if rest[0] == "[" and re.search(r"\blevels\s*=\s*$", before):
        return "to choose the reference level, write C(a, Treatment('b'))."
    if rest[0] == "[" and follows_name:
        return (
            "it takes no indices. Give each parameter a name of its own, as in b0 + b1 * x. For a "
            "parameter that differs by group, write (top + shift * g), where g is 0 or 1."
        )
    if rest[0] in "[]":
        return "use round brackets."
    if rest[0] in "`'\"":
        return "that quotation mark is never closed."
    if rest[0] == "$" and follows_name:
        return "write the name of the column alone, without its table."
    if rest[0] == "\u221a":
        return "write sqrt(x)."
    general = "it takes names, numbers, arithmetic and a few functions."
    is_operator = re.match(r"%%|%\*%|[&!;]", rest) is not None
    if not is_operator and (follows_name or re.match(r"\S[^\W\d]", rest)):
        return f"{general} If that sign is part of a name, put the name in `backticks`."
    return general


def _factor_and_reference(call: Sequence[Token]) -> tuple[str, str | None]:
    """The name of the factor in a categorical call, and the reference level if one is chosen."""
    arguments = list(call[2:-1])
    is_nested = (
        _starts_with_call(arguments, _CATEGORICAL_FUNCTIONS)
        and len(arguments) >= 4
        and arguments[3] == ("sign", ")")
    )
    if is_nested:  # As in relevel(factor(a), ref='b').
        arguments = [arguments[2], *arguments[4:]]
    if arguments and arguments[0].kind == "name":
        name = arguments[0].text
        if len(arguments) == 1:
            return name, None
        if arguments[1] == ("sign", ","):
            return name, _reference_level(_without_keyword(arguments[2:]), call)
    raise ValueError(
        f'"{tokens_as_text(call)}" is not known: {call[0].text}(...) takes one factor alone.'
    )


def _reference_level(argument: Sequence[Token], call: Sequence[Token]) -> str | None:
    """The level named by `argument`, the second argument of a categorical call, if it names one."""
    level: Sequence[Token] = argument if call[0].text == "relevel" else []
    if argument and argument[0].text in _TREATMENT_CONTRASTS:
        if tokens_as_text(argument[1:]) in ("", "()"):
            return None
        level = _without_keyword(argument[2:-1])
    kinds = [token.kind for token in level]
    if kinds in (["string"], ["number"], ["name"]):
        return level[0].text
    if kinds == ["sign", "number"]:
        return tokens_as_text(level)
    raise ValueError(
        f'"{tokens_as_text(call)}" is not known: each level is compared to a reference level, '
        f"and there are no other contrasts. Write C({call[2].text}), or "
        f"C({call[2].text}, Treatment('b')) to make b the reference."
    )


def _without_keyword(argument: Sequence[Token]) -> Sequence[Token]:
    """The value of an argument that may start with a keyword, as ref='b' does."""
    has_keyword = (
        len(argument) > 1
        and argument[0].text in _CONTRAST_KEYWORDS
        and argument[1] == ("sign", "=")
    )
    return argument[2:] if has_keyword else argument


def _starts_with_call(tokens: Sequence[Token], functions: Sequence[str]) -> bool:
    return bool(tokens) and tokens[0].kind == "call" and tokens[0].text in functions
