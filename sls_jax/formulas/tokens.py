"""From a model's text to tokens, with the common spellings of R, patsy and NumPy made ours."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_WORD = r"[^\W\d][\w\u0300-\u036f]*(?:\.[\w\u0300-\u036f]+)*"
_MODULE = r"(?:np|numpy|jnp|math)\."
_QUOTED = r"""(?:"[^"\n]*"|'[^'\n]*'|[\u2018\u201c][^\u2019\u201d\n]*[\u2019\u201d])"""
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|{_MODULE}(?P<constant>pi|e)(?![\w.])"
    rf"|Q\s*\(\s*(?P<quoted_name>{_QUOTED})\s*\)"
    rf"|(?:{_MODULE})?(?P<call>{_WORD})(?=\s*\()"
    rf"|(?P<name>{_WORD}|`[^`\n]+`)"
    rf"|(?P<string>{_QUOTED})"
    r"|(?P<sign>\*\*|%in%|[-+*/^():,~{}\u00b7\u00d7\u00f7\u2013]|=(?!=)|\.(?!\w)))"
)
# "b %in% a" is R's other way to write an interaction. The last four come from word processors.
_SAME_SIGNS = {"^": "**", "%in%": ":", "\u00b7": "*", "\u00d7": "*", "\u00f7": "/", "\u2013": "-"}
_MOST_CHARACTERS = 20_000


class Token(NamedTuple):
    """One word of a model. Its kind is "number", "name", "call", "string" or "sign".

    The numbers include np.pi and np.e.
    """

    kind: str
    text: str


def tokens_of(text: object) -> list[Token]:
    """The tokens of a model's text. Anything else in it is refused, with the way to write it."""
    if not isinstance(text, str) or not text.strip() or len(text) > _MOST_CHARACTERS:
        raise ValueError('a model is a line of text, such as "~ a + b" or "top * x / (half + x)".')
    text = text.replace("\u2212", "-").strip()
    tokens = []
    place = 0
    while place < len(text):
        match = _TOKEN.match(text, place)
        if match is None:
            rest = text[place:].strip()
            advice = _advice_on_sign(text[: len(text) - len(rest)], rest)
            raise ValueError(f'the model may not hold "{rest[:20]}": {advice}')
        kind = str(match.lastgroup)
        tokens.append(_token(kind, match[kind]))
        place = match.end()
    return tokens


def tokens_as_text(tokens: Sequence[Token]) -> str:
    """The tokens as text again, with spaces only between two names."""
    parts = []
    for place, token in enumerate(tokens):
        if place and token.kind == tokens[place - 1].kind == "name":
            parts.append(" ")
        parts.append(f"'{token.text}'" if token.kind == "string" else token.text)
    return "".join(parts)


def closing_bracket(tokens: Sequence[Token], opening: int) -> int:
    """The place of the bracket that closes the one at the place `opening`."""
    depth = 0
    for place in range(opening, len(tokens)):
        if tokens[place] in (("sign", "("), ("sign", "{")):
            depth += 1
        elif tokens[place] in (("sign", ")"), ("sign", "}")):
            depth -= 1
        if depth == 0:
            return place
    raise ValueError(f'"{tokens_as_text(tokens[opening:])[:40]}" lacks its closing bracket.')


def _token(kind: str, text: str) -> Token:
    if kind == "constant":
        return Token("number", f"np.{text}")
    if kind == "quoted_name":
        return Token("name", text[1:-1].strip())
    if kind == "string":
        return Token("string", text[1:-1].strip())
    if kind == "sign":
        return Token("sign", _SAME_SIGNS.get(text, text))
    return Token(kind, text.strip("`").strip())


def _advice_on_sign(before: str, rest: str) -> str:
    """What to write in the place of the sign that `rest` starts with."""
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


_CATEGORICAL = ("C", "factor", "as.factor", "relevel")
_TREATMENT = ("Treatment", "contr.treatment")
_KEYWORDS = ("reference", "base", "ref", "contrast", "contrasts")


def normalise_categorical_calls(tokens: Sequence[Token]) -> tuple[list[Token], dict[str, str]]:
    """The tokens with each such call as C(a), and the reference levels that the calls chose.

    It reads C(a, Treatment('b')) of patsy, C(a, contr.treatment(base='b')) of formulaic, and
    factor(a), as.factor(a) and relevel(a, ref='b') of R.
    """
    plain: list[Token] = []
    references: dict[str, str] = {}
    place = 0
    while place < len(tokens):
        if not _is_call(tokens[place:], _CATEGORICAL):
            plain.append(tokens[place])
            place += 1
            continue
        end = closing_bracket(tokens, place + 1) + 1
        name, reference = _factor_and_reference(tokens[place:end])
        if reference is not None and references.setdefault(name, reference) != reference:
            raise ValueError(f'the formula gives "{name}" two reference levels: choose one.')
        plain += [Token("call", "C"), Token("sign", "("), Token("name", name), Token("sign", ")")]
        place = end
    return plain, references


def _factor_and_reference(call: Sequence[Token]) -> tuple[str, str | None]:
    inner = list(call[2:-1])
    if _is_call(inner, _CATEGORICAL) and len(inner) >= 4 and inner[3] == ("sign", ")"):
        inner = [inner[2], *inner[4:]]  # As in relevel(factor(a), ref='b').
    if inner and inner[0].kind == "name":
        name = inner[0].text
        if len(inner) == 1:
            return name, None
        if inner[1] == ("sign", ","):
            return name, _reference(_without_keyword(inner[2:]), call)
    raise ValueError(
        f'"{tokens_as_text(call)}" is not known: {call[0].text}(...) takes one factor alone.'
    )


def _reference(argument: Sequence[Token], call: Sequence[Token]) -> str | None:
    """The level that the second argument of the call names, if it names one."""
    level: Sequence[Token] = argument if call[0].text == "relevel" else []
    if argument and argument[0].text in _TREATMENT:
        if tokens_as_text(argument[1:]) in ("", "()"):
            return None
        level = _without_keyword(argument[2:-1])
    kinds = [token.kind for token in level]
    if kinds in (["string"], ["number"], ["name"]):
        return level[0].text
    if kinds == ["sign", "number"]:
        return tokens_as_text(level)
    raise ValueError(
        f'"{tokens_as_text(call)}" is not known: '
        "each level is compared to a reference level, and there "
        f"are no other contrasts. Write C({call[2].text}), or "
        f"C({call[2].text}, Treatment('b')) to make b the reference."
    )


def _without_keyword(tokens: Sequence[Token]) -> Sequence[Token]:
    has_keyword = len(tokens) > 1 and tokens[0].text in _KEYWORDS and tokens[1] == ("sign", "=")
    return tokens[2:] if has_keyword else tokens


def _is_call(tokens: Sequence[Token], names: Sequence[str]) -> bool:
    return bool(tokens) and tokens[0].kind == "call" and tokens[0].text in names
