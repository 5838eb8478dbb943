"""Recognize numbers in the text of cells, and convert them.

The decimal mark may be a point or a comma, and digits may be grouped in thousands.
`parse_numeric_cells` never guesses: it refuses a cell such as "1,234" unless the user, the other
cells or the file's separator settle what its mark means. A *plain* number has ASCII digits, no
grouping, and a point for its decimal mark, so that `float` reads it.
"""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ...designs.run_log import MISSING_VALUE_PATTERN

_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_LINES_OF_PLAIN_NUMBERS = re.compile(rf"(?:{_PLAIN_NUMBER.pattern}\n)*+")
_NUMBER_WITH_EITHER_MARK = re.compile(
    # Without grouping, as in 1234,5.
    r"[+\-\u2212]?[.,]?\d+(?:[.,]\d+){0,1}\.?(?:[eE][+\-\u2212]?\d+)?"
    # With one mark for thousands and the other for decimals, as in 1.234,5.
    r"|[+-]?\d{1,3}([.,])(?:\d{3}\1)*\d{3}(?!\1)[.,]\d+"
)
# A number such as 1,234, whose one mark could set off decimals or thousands.
_AMBIGUOUS_NUMBER = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_WITH_UNIT = re.compile(r"[+-]?\d+([.,]\d+)? ?(%|\u00b0?[^\W\d_]+(/[^\W\d_]+)?)")
_INFINITY = re.compile(r"(?i)[+-]?inf(inity)?")
# A measurement that is known only to lie beyond a limit of detection or of the instrument's range.
_CENSORED_VALUE = re.compile(
    r"(?i)(?:[<>]=?|[\u2264\u2265\uff1c\uff1e])\s*(?:[+-]?[.,]?\d.*|[lu]?lo[dq]|m?dl|min|max)"
    r"|n[./]?d\.?|b[dq]l|blo?q|blo?d|[lu]?lo[dq]|alq|tntc|ovrflw|over(flow)?|oor ?[<>]?"
    r"|(not |un|non-?)detect\w*|undetermined"
    r"|(below|above|under|over) .*(limit|lo[dq]|range|detection)"
)
# Spaces and apostrophes, which may set off thousands and are never a decimal mark.
_THOUSANDS_MARKS = " '\u00a0\u202f\u2009\u2019"
# A translation to ASCII of full-width signs and digits, and of the minus of typesetting.
_TO_ASCII = {code + 0xFEE0: code for code in b"+,-.0123456789"} | {0x2212: ord("-")}
_BOOLEAN_DIGITS = {"true": "1", "false": "0"}


def parse_numeric_cells(
    cells: Sequence[str], separator: str, decimal: str | None, locate: Callable[[int], str]
) -> np.ndarray:
    """Convert cells to a vector of finite numbers.

    Args:
        cells: The text of the cells.
        separator: What separates the cells in the file. With ";" the usual decimal mark is a comma,
            and otherwise it is a point.
        decimal: The decimal mark that the user gave, or None to infer it from the cells.
        locate: Says where the cell of a given index lies in the file, for an error.

    Raises:
        ValueError: If a cell is not a finite number, or its mark is ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if not _are_all_plain(cells, separator, decimal):
        is_mark_given = decimal is not None
        mark = decimal or _infer_decimal_mark(cells, separator, locate)
        cells = [
            _as_plain_number(cell, mark, is_mark_given, locate, index)
            for index, cell in enumerate(cells)
        ]
    values = np.array(cells, dtype=np.float64)
    is_finite = np.isfinite(values)
    if not is_finite.all():
        index = int(is_finite.argmin())
        raise ValueError(f'{locate(index)}: "{cells[index]}" is too large to be a finite number.')
    return values


def number_or_nan(cell: str) -> float:
    """The cell as a number with either decimal mark, or else NaN.

    A comma is always taken for a decimal mark, so the result may serve a check, but never a fit.
    """
    text = cell.replace(",", ".")
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else math.nan


def booleans_as_digits(column: list[str]) -> list[str]:
    """The column with 1 and 0 for TRUE and FALSE, if its other cells are all 0, 1 or empty.

    One TRUE among measurements is left as it is, so that it will be refused.
    """
    distinct = {cell.lower() for cell in set(column)}
    if distinct.isdisjoint(_BOOLEAN_DIGITS) or not distinct <= {*_BOOLEAN_DIGITS, "0", "1", ""}:
        return column
    return [_BOOLEAN_DIGITS.get(cell.lower(), cell) for cell in column]


def looks_numeric(cell: str) -> bool:
    """Whether the cell is written as a number, with either decimal mark."""
    return _NUMBER_WITH_EITHER_MARK.fullmatch(cell) is not None


def is_number_or_boolean(cell: str) -> bool:
    """Whether the cell is a number, TRUE or FALSE."""
    return looks_numeric(cell) or cell.lower() in _BOOLEAN_DIGITS


def looks_like_text(cell: str) -> bool:
    """Whether the cell has a letter, and is not a number, a truth value or a missing value."""
    if (
        is_number_or_boolean(cell)
        or MISSING_VALUE_PATTERN.fullmatch(cell)
        or _INFINITY.fullmatch(cell)
    ):
        return False
    return any(map(str.isalpha, cell))


def has_leading_zero(text: str) -> bool:
    """Whether the text is a code such as 01, which would lose its zero as a number."""
    return text[:1] == "0" and text[1:2].isdigit()


def has_unit(cell: str) -> bool:
    """Whether the cell is a number with a unit, such as 5 mg or 5%."""
    return _NUMBER_WITH_UNIT.fullmatch(cell) is not None


def _are_all_plain(cells: Sequence[str], separator: str, decimal: str | None) -> bool:
    """Whether every cell is a plain number, in which a point is surely the decimal mark.

    For speed, the cells are joined and matched all at once.
    """
    lines = "\n".join(cells) + "\n"
    if decimal == "," or (decimal is None and separator == ";" and "." in lines):
        return False
    if lines.count("\n") != len(cells):  # A cell holds a line break.
        return False
    return _LINES_OF_PLAIN_NUMBERS.fullmatch(lines) is not None


def _infer_decimal_mark(cells: Sequence[str], separator: str, locate: Callable[[int], str]) -> str:
    """The decimal mark that most of the unambiguous cells use.

    If every mark could set off thousands, only the usual mark for the separator is accepted.
    """
    marked = [
        (index, cell)
        for index, cell in enumerate(cells)
        if looks_numeric(cell) and ("." in cell or "," in cell)
    ]
    unambiguous = [cell for _, cell in marked if not _AMBIGUOUS_NUMBER.fullmatch(cell)]
    if unambiguous:
        comma_count = sum(cell.rfind(",") > cell.rfind(".") for cell in unambiguous)
        return "," if 2 * comma_count > len(unambiguous) else "."
    usual_mark = "," if separator == ";" else "."
    for index, cell in marked:
        if usual_mark not in cell:
            raise ValueError(
                f'{locate(index)}: "{cell}" is ambiguous, since its mark may set off decimals or '
                'thousands. Give --decimal "." or --decimal ",".'
            )
    return usual_mark


def _as_plain_number(
    cell: str, mark: str, is_mark_given: bool, locate: Callable[[int], str], index: int
) -> str:
    """Rewrite a cell as a plain number, or refuse it.

    Args:
        cell: The text of the cell.
        mark: The decimal mark.
        is_mark_given: Whether the user named that mark.
        locate: Says where the cell of a given index lies in the file, for an error.
        index: The index of this cell.
    """
    if not cell:
        raise ValueError(f"{locate(index)} is empty: fill it in, or delete the row.")
    text = cell.translate(_TO_ASCII)
    if text.endswith("-") and text[0].isdigit():  # Ledgers write the sign last.
        text = f"-{text[:-1]}"

    other_mark = "." if mark == "," else ","
    thousands_marks = _THOUSANDS_MARKS
    # Alone in a cell, the other mark may be a mistyped decimal mark, so it needs more evidence.
    if is_mark_given or mark in text:
        thousands_marks += other_mark
    # This matches a whole part that is grouped in threes, such as the 1,234 of 1,234.5.
    grouped = re.match(rf"[+-]?[1-9]\d{{0,2}}(?:[{thousands_marks}]\d{{3}})+(?=\{mark}|$)", text)
    if grouped:
        text = re.sub(f"[{thousands_marks}]", "", grouped[0]) + text[grouped.end() :]
    if other_mark in text and looks_numeric(text):
        raise ValueError(
            f'{locate(index)}: "{cell}" has "{other_mark}" where the decimal mark is "{mark}". '
            "Use one mark throughout, or give --decimal if the other sets off thousands."
        )

    text = text.replace(mark, ".")
    if not _PLAIN_NUMBER.fullmatch(text):
        raise ValueError(
            f'{locate(index)}: "{cell[:40]}" is not a finite number. {_advice_for(cell)}'
        )
    return text


def _advice_for(cell: str) -> str:
    """What the user should do about a cell that is not a number."""
    if _CENSORED_VALUE.fullmatch(cell):
        return (
            "It is a censored reading, and deleting the row would bias the fit, as would putting "
            "in 0 or the limit. Enter the instrument's raw reading, even if it lies beyond the "
            "limit; or measure again at another dilution; or use a method for censored data, such "
            "as Tobit regression."
        )
    if has_unit(cell):
        return "Write the number alone, and put any unit in the column's heading."
    return "Correct it, or delete the row."
