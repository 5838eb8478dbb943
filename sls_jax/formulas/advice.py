"""Hints for the error messages that refuse a model's text.

Each function recognises the common mistakes of one sort, such as a function that only R has or a
missing *, and returns a sentence that tells the user what to write instead. A *sign* is a token
that is an operator, a bracket or a punctuation mark.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from ..base import labels
from .tokens import Token, tokens_as_text

_SUPERSCRIPT_DIGITS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
# The names of functions with which a response is often transformed.
_TRANSFORMATION = re.compile(r"(?i)log\w*|ln|sqrt|exp|abs|a?sin|scale|I")


def hint_for_function(call: Sequence[Token], known_functions: Sequence[str]) -> str:
    """Say what to write instead of a call of an unknown function.

    Args:
        call: The tokens from the function's name to its closing bracket.
        known_functions: The functions that the hint may suggest.
    """
    name = call[0].text
    # The hints are written with the first name among the arguments in the role of x.
    x = next((token.text for token in call if token.kind == "name"), "x")
    if name in ("poly", "polym"):
        numbers = [token.text for token in call if token.kind == "number"]
        degree = int(numbers[0]) if numbers and re.fullmatch(r"[1-9]", numbers[0]) else 2
        powers = [f"I({x}^{power})" for power in range(2, degree + 1)]
        return f"Write {' + '.join([x, *powers])}."
    if name in ("bs", "ns", "cr", "cs", "cc", "rcs", "s", "te"):
        return (
            "Write a spline with its knots. A cubic one with a knot at 5 is "
            f"{x} + I({x}^2) + I({x}^3) + I(max({x} - 5, 0)^3)."
        )
    if name in ("scale", "center", "standardize", "mean", "sd", "std"):
        return f"Centre and scale by numbers of your own, as in I(({x} - 50) / 10)."
    if name in ("ifelse", "where", "step", "heaviside"):
        return f"For a bend at x0, write max({x} - x0, 0). For a step, add a factor that is 0 or 1."
    if name in ("expit", "sigmoid", "plogis", "logistic"):
        return "Write 1 / (1 + exp(-u)), with its argument for u."
    if name in ("logit", "qlogis"):
        return f"Write log({x} / (1 - {x}))."
    if name == "offset":
        return "Subtract the offset from the response, and leave it out of the model."
    if name in ("as.numeric", "float"):
        return f"Give the levels of {x} as numbers, and write {x}."
    if name == "I":
        return "A nonlinear model is all arithmetic: leave out the I."
    if name == "C":
        return (
            "C(...) is for a whole term of a linear formula. Elsewhere, code the levels as 0 and 1."
        )
    if name == "Q":
        return 'Write Q("flow rate"), with the name in quotes.'
    hint = labels.did_you_mean(name, known_functions)
    if hint.startswith("Did you mean"):
        return hint
    hint = f"For a product, write {name} * {tokens_as_text(call[1:])[:40]}."
    if len(call) == 4 and call[2].kind == "name":
        hint += " If the brackets are part of a name, put the name in `backticks`."
    return f"{hint} The functions are {', '.join(known_functions)}."


def hint_for_syntax(tokens: Sequence[Token], is_formula: bool) -> str | None:
    """Say why these tokens cannot be parsed, or return None if no common mistake explains it.

    Args:
        tokens: The tokens that were refused.
        is_formula: Whether they are a linear formula, in which arithmetic must stand in I(...).
    """
    signs = [token.text for token in tokens if token.kind == "sign"]
    if signs.count("(") != signs.count(")"):
        return f"it has {signs.count('(')} opening and {signs.count(')')} closing brackets."
    for token in tokens:
        if token.kind == "string":
            return (
                f"write the name without quotes, or as Q('{token.text}') if it has spaces or signs."
            )
    if "=" in signs or "~" in signs:
        return "write one model, with one ~ between the response and the rest."
    for left, right in pairwise(tokens):
        ends_value = left.kind in ("name", "number") or left.text == ")"
        starts_value = right.kind in ("name", "number", "call") or right.text == "("
        if ends_value and starts_value:
            return _hint_for_missing_operator(left, right, is_formula)
    if tokens and tokens[-1].kind == "sign" and tokens[-1].text not in (")", "}", "."):
        return f'it ends with "{tokens[-1].text}", so a term is missing.'
    if "," in signs and not any(token.kind == "call" for token in tokens):
        return "write decimals with a point, and join terms with +."
    return None


def hint_for_name(name: str, source: str, known_names: Sequence[str], is_formula: bool) -> str:
    """Say what to write instead of a name that is neither a factor nor a parameter.

    Args:
        name: The unknown name.
        source: The whole text of the model.
        known_names: The names of the factors and the parameters.
        is_formula: Whether the model is a linear formula, in which arithmetic must stand in I(...).
    """
    for known in known_names:
        is_word_of_known = name in re.findall(r"\w+", known)
        if is_word_of_known and known in source and f"`{known}`" not in source:
            return f"Write `{known}`, in backticks."
    stem = name.rstrip(_SUPERSCRIPT_DIGITS)
    if stem in known_names:
        power = f"{stem}^{_digits_of_superscript(name[len(stem) :])}"
        return f"Write {_as_arithmetic(power, is_formula)}."
    if name == "e" and re.search(r"\be\s*(\^|\*\*)", source):
        return "For the exponential function, write exp(x)."
    if name == "\u03c0":
        return "Write pi."
    after_last_dot = name.rpartition(".")[2]
    if after_last_dot in known_names:
        return f"Write {after_last_dot} alone."
    for first in known_names:
        second = name[len(first) :]
        if name.startswith(first) and second != first and second in known_names:
            return f"For a product, write {first} * {second}."
    hint = labels.did_you_mean(name, known_names)
    if is_formula and not hint.startswith("Did you mean"):
        hint += " If it is a parameter, give a guess of each parameter in theta."
    return hint


def hint_for_response(left: Sequence[Token], right: Sequence[Token]) -> str:
    """Say what to write when the left side of a model is more than the name of the response."""
    calls = [token.text for token in left if token.kind == "call"]
    names = [token.text for token in left if token.kind == "name"]
    if len(names) == len(left):
        return f"If that is one name, write `{' '.join(names)}`."
    if calls == ["cbind"] or (len(names) > 1 and ("sign", "+") in left):
        return "Fit one response at a time."
    is_call_of_name = [token.kind for token in left] == ["call", "sign", "name", "sign"]
    if is_call_of_name and not _TRANSFORMATION.fullmatch(calls[0]):
        if left[2] in right:  # As in f(x) = a * x.
            return f"Write {calls[0]} alone, or leave that side out."
        return "If the brackets are part of a name, put the name in `backticks`."
    return (
        f"To fit {tokens_as_text(left)}, compute it in a column of its own, and name that column."
    )


def _hint_for_missing_operator(left: Token, right: Token, is_formula: bool) -> str:
    """Say what to write for two values that stand side by side, as in "2 x"."""
    if power := _digits_of_superscript(right.text):
        ending = ", inside I(...)." if is_formula else "."
        return f"write the power as ^{power}{ending}"
    if left.kind == "name" and right.kind in ("name", "number"):
        both = f"{left.text} {right.text}"
        return f'put a sign between the two in "{both}", or write `{both}` if that is one name.'
    if left.kind == "number" and right.kind == "name":
        product = f"{left.text} * {right.text}"
        return f"write the product as {_as_arithmetic(product, is_formula)}."
    return f'put a sign, such as *, between "{left.text}" and "{right.text}".'


def _as_arithmetic(text: str, is_formula: bool) -> str:
    """The arithmetic `text` as a model must write it: inside I(...) in a linear formula."""
    return f"I({text})" if is_formula else text


def _digits_of_superscript(text: str) -> str:
    """The plain digits of a text that is all superscripts, and "" for any other text."""
    return "" if text.strip(_SUPERSCRIPT_DIGITS) else unicodedata.normalize("NFKC", text)
