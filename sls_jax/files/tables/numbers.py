"""From cells to numbers, with a point or a comma for decimals, and never by a guess."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ...designs.run_log import MISSING_VALUE_PATTERN

_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_ONE_PLAIN = re.compile(_PLAIN)
_ALL_PLAIN = re.compile(rf"(?:{_PLAIN}\n)*+")
_GROUP_MARKS = " '\u00a0\u202f\u2009\u2019"
_NUMERIC = re.compile(
    r"[+\-\u2212]?[.,]?\d+(?:[.,]\d+){0,1}\.?(?:[eE][+\-\u2212]?\d+)?|[+-]?\d{1,3}([.,])(?:\d{3}\1)*\d{3}(?!\1)[.,]\d+"
)
# Full-width signs and digits, and the minus of typesetting.
_WIDE = {code + 0xFEE0: code for code in b"+,-.0123456789"} | {0x2212: ord("-")}
_INFINITE = re.compile(r"(?i)[+-]?inf(inity)?")
_TRUTH_VALUES = {"true": "1", "false": "0"}
# A reading that is known only to lie beyond a limit of detection or of the instrument's range.
_CENSORED = re.compile(
    r"(?i)(?:[<>]=?|[\u2264\u2265\uff1c\uff1e])\s*(?:[+-]?[.,]?\d.*|[lu]?lo[dq]|m?dl|min|max)"
    r"|n[./]?d\.?|b[dq]l|blo?q|blo?d|[lu]?lo[dq]|alq|tntc|ovrflw|over(flow)?|oor ?[<>]?"
    r"|(not |un|non-?)detect\w*|undetermined"
    r"|(below|above|under|over) .*(limit|lo[dq]|range|detection)"
)
_WITH_UNIT = re.compile(r"[+-]?\d+([.,]\d+)? ?(%|\u00b0?[^\W\d_]+(/[^\W\d_]+)?)")


def looks_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def is_number_or_boolean(cell: str) -> bool:
    """Whether the cell is a number, TRUE or FALSE."""
    return looks_numeric(cell) or cell.lower() in _TRUTH_VALUES


def has_leading_zero(text: str) -> bool:
    """Whether this is a code such as 01, which would lose its zero as a number."""
    return text[:1] == "0" and text[1:2].isdigit()


def has_unit(cell: str) -> bool:
    """Whether the cell is a number with a unit, such as 5 mg or 5%."""
    return _WITH_UNIT.fullmatch(cell) is not None


def number_or_nan(cell: str) -> float:
    """The cell as a number with either decimal mark, or else NaN. It serves checks, and no fit."""
    text = cell.replace(",", ".")
    return float(text) if _ONE_PLAIN.fullmatch(text) else math.nan


def booleans_as_digits(column: list[str]) -> list[str]:
    """A column of TRUE and FALSE as 1 and 0. One TRUE among measurements is left, to be refused."""
    distinct = {cell.lower() for cell in set(column)}
    if distinct.isdisjoint(_TRUTH_VALUES) or not distinct <= {*_TRUTH_VALUES, "0", "1", ""}:
        return column
    return [_TRUTH_VALUES.get(cell.lower(), cell) for cell in column]


def looks_like_text(cell: str) -> bool:
    """Whether the cell could be a name: not a number, and not the mark of a missing one."""
    if (
        is_number_or_boolean(cell)
        or MISSING_VALUE_PATTERN.fullmatch(cell)
        or _INFINITE.fullmatch(cell)
    ):
        return False
    return any(map(str.isalpha, cell))


def parse_numeric_cells(
    cells: Sequence[str], separator: str, decimal: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """The cells as numbers. `place` says where cell k is, for an error."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    joined = "\n".join(cells) + "\n"
    doubtful = decimal == "," or (decimal is None and separator == ";" and "." in joined)
    if doubtful or joined.count("\n") != len(cells) or not _ALL_PLAIN.fullmatch(joined):
        mark = decimal or _decimal_mark(cells, separator, place)
        cells = [_plain(cell, mark, decimal is not None, place, k) for k, cell in enumerate(cells)]
    values = np.array(cells, dtype=np.float64)
    if not np.isfinite(values).all():
        k = int(np.isfinite(values).argmin())
        raise ValueError(f'{place(k)}: "{cells[k]}" is too large to be a finite number.')
    return values


def _decimal_mark(cells: Sequence[str], separator: str, place: Callable[[int], str]) -> str:
    """The mark that most cells use, unless each of them could be grouping thousands."""
    marked = [
        (k, cell) for k, cell in enumerate(cells) if looks_numeric(cell) and set(cell) & set(".,")
    ]
    either = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
    sure = [cell for _, cell in marked if not either.fullmatch(cell)]
    if sure:
        commas = sum(cell.rfind(",") > cell.rfind(".") for cell in sure)
        return "," if 2 * commas > len(sure) else "."
    usual = "," if separator == ";" else "."
    for k, cell in marked:
        if usual not in cell:
            raise ValueError(
                f'{place(k)}: "{cell}" is ambiguous, since its mark may set off decimals or '
                'thousands. Give --decimal "." or --decimal ",".'
            )
    return usual


def _plain(cell: str, mark: str, mark_given: bool, place: Callable[[int], str], k: int) -> str:
    if not cell:
        raise ValueError(f"{place(k)} is empty: fill it in, or delete the row.")
    text, other = cell.translate(_WIDE), "." if mark == "," else ","
    text = f"-{text[:-1]}" if text.endswith("-") and text[0].isdigit() else text  # As ledgers do.
    # Alone, the other mark may be a slip for the decimal one, so it needs more evidence.
    grouping = _GROUP_MARKS + (other if mark_given or mark in text else "")
    grouped = re.match(rf"[+-]?[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?=\{mark}|$)", text)
    if grouped:
        text = re.sub(f"[{grouping}]", "", grouped[0]) + text[grouped.end() :]
    if other in text and looks_numeric(text):
        raise ValueError(
            f'{place(k)}: "{cell}" has "{other}" where the decimal mark is "{mark}". Use one mark '
            "throughout, or give --decimal if the other sets off thousands."
        )
    text = text.replace(mark, ".")
    if not re.fullmatch(_PLAIN, text):
        raise ValueError(f'{place(k)}: "{cell[:40]}" is not a finite number. {_cure(cell)}')
    return text


def _cure(cell: str) -> str:
    if _CENSORED.fullmatch(cell):
        return (
            "It is a censored reading, and deleting the row would bias the fit, as would putting "
            "in 0 or the limit. Enter the instrument's raw reading, even if it lies beyond the "
            "limit; or measure again at another dilution; or use a method for censored data, such "
            "as Tobit regression."
        )
    if has_unit(cell):
        return "Write the number alone, and put any unit in the column's heading."
    return "Correct it, or delete the row."
