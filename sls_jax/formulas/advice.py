"""How to write what a model's text may have meant, for the messages that refuse it."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from ..base import labels
from .tokens import Token, tokens_as_text

_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_TRANSFORMATION = re.compile(r"(?i)log\w*|ln|sqrt|exp|abs|a?sin|scale|I")


def hint_for_function(call: Sequence[Token], known: Sequence[str]) -> str:
    """For a call, from its name to its closing bracket, of a function that is not `known`."""
    name = call[0].text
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
    hint = labels.did_you_mean(name, known)
    if hint.startswith("Did you mean"):
        return hint
    product = f"For a product, write {name} * {tokens_as_text(call[1:])[:40]}."
    if len(call) == 4 and call[2].kind == "name":
        product += " If the brackets are part of a name, put the name in `backticks`."
    return f"{product} The functions are {', '.join(known)}."


def hint_for_syntax(tokens: Sequence[Token], is_formula: bool) -> str | None:
    """For tokens that cannot be parsed, if a common slip explains it."""
    texts = [token.text for token in tokens if token.kind == "sign"]
    if texts.count("(") != texts.count(")"):
        return f"it has {texts.count('(')} opening and {texts.count(')')} closing brackets."
    for token in tokens:
        if token.kind == "string":
            return (
                f"write the name without quotes, or as Q('{token.text}') if it has spaces or signs."
            )
    if "=" in texts or "~" in texts:
        return "write one model, with one ~ between the response and the rest."
    for left, right in pairwise(tokens):
        ends_value = left.kind in ("name", "number") or left.text == ")"
        starts_value = right.kind in ("name", "number", "call") or right.text == "("
        if not (ends_value and starts_value):
            continue
        if power := _superscript(right.text):
            return f"write the power as ^{power}" + (", inside I(...)." if is_formula else ".")
        if left.kind == "name" and right.kind in ("name", "number"):
            both = f"{left.text} {right.text}"
            return f'put a sign between the two in "{both}", or write `{both}` if that is one name.'
        if left.kind == "number" and right.kind == "name":
            product = f"{left.text} * {right.text}"
            return f"write the product as {f'I({product})' if is_formula else product}."
        return f'put a sign, such as *, between "{left.text}" and "{right.text}".'
    if tokens and tokens[-1].kind == "sign" and tokens[-1].text not in (")", "}", "."):
        return f'it ends with "{tokens[-1].text}", so a term is missing.'
    if "," in texts and not any(token.kind == "call" for token in tokens):
        return "write decimals with a point, and join terms with +."
    return None


def hint_for_name(name: str, source: str, known: Sequence[str], is_formula: bool) -> str:
    """For a name in the text `source` that is neither a factor nor a parameter."""
    for whole in known:
        if name in re.findall(r"\w+", whole) and whole in source and f"`{whole}`" not in source:
            return f"Write `{whole}`, in backticks."
    stem = name.rstrip(_SUPERSCRIPTS)
    if stem in known:
        power = f"{stem}^{_superscript(name[len(stem) :])}"
        return f"Write {f'I({power})' if is_formula else power}."
    if name == "e" and re.search(r"\be\s*(\^|\*\*)", source):
        return "For the exponential function, write exp(x)."
    if name == "\u03c0":
        return "Write pi."
    if name.rpartition(".")[2] in known:
        return f"Write {name.rpartition('.')[2]} alone."
    for first in known:
        if name.startswith(first) and name[len(first) :] in set(known) - {first}:
            return f"For a product, write {first} * {name[len(first) :]}."
    hint = labels.did_you_mean(name, known)
    if is_formula and not hint.startswith("Did you mean"):
        hint += " If it is a parameter, give a guess of each parameter in theta."
    return hint


def hint_for_response(left: Sequence[Token], right: Sequence[Token]) -> str:
    """For a left side that is more than one name."""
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


def _superscript(text: str) -> str:
    """The plain digits of a text that is all superscripts, or else nothing."""
    return "" if text.strip(_SUPERSCRIPTS) else unicodedata.normalize("NFKC", text)
