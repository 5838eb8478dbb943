"""The ways to say in a formula that a factor is categorical, and which level is its reference."""

from collections.abc import Sequence

from .tokens import Token, closing_bracket, shown

_CATEGORICAL = ("C", "factor", "as.factor", "relevel")
_TREATMENT = ("Treatment", "contr.treatment")
_KEYWORDS = ("reference", "base", "ref", "contrast", "contrasts")


def with_plain_categories(tokens: Sequence[Token]) -> tuple[list[Token], dict[str, str]]:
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
    raise ValueError(f'"{shown(call)}" is not known: {call[0].text}(...) takes one factor alone.')


def _reference(argument: Sequence[Token], call: Sequence[Token]) -> str | None:
    """The level that the second argument of the call names, if it names one."""
    level: Sequence[Token] = argument if call[0].text == "relevel" else []
    if argument and argument[0].text in _TREATMENT:
        if shown(argument[1:]) in ("", "()"):
            return None
        level = _without_keyword(argument[2:-1])
    kinds = [token.kind for token in level]
    if kinds in (["string"], ["number"], ["name"]):
        return level[0].text
    if kinds == ["sign", "number"]:
        return shown(level)
    raise ValueError(
        f'"{shown(call)}" is not known: each level is compared to a reference level, and there '
        f"are no other contrasts. Write C({call[2].text}), or "
        f"C({call[2].text}, Treatment('b')) to make b the reference."
    )


def _without_keyword(tokens: Sequence[Token]) -> Sequence[Token]:
    has_keyword = len(tokens) > 1 and tokens[0].text in _KEYWORDS and tokens[1] == ("sign", "=")
    return tokens[2:] if has_keyword else tokens


def _is_call(tokens: Sequence[Token], names: Sequence[str]) -> bool:
    return bool(tokens) and tokens[0].kind == "call" and tokens[0].text in names
