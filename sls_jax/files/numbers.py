"""From cells to numbers, with a point or a comma for decimals, and never by a guess."""

import re
from collections.abc import Callable, Sequence

import numpy as np

_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_ALL_PLAIN = re.compile(rf"(?:{_PLAIN}\n)*+")
_GROUP_MARKS = " '\u00a0\u202f\u2009\u2019"
_NUMERIC = re.compile(
    r"[+\-\u2212]?[.,]?\d+(?:[.,]\d+){0,1}\.?(?:[eE][+\-\u2212]?\d+)?|[+-]?\d{1,3}([.,])(?:\d{3}\1)*\d{3}(?!\1)[.,]\d+"
)
# Full-width signs and digits, and the minus of typesetting.
_WIDE = {code + 0xFEE0: code for code in b"+,-.0123456789"} | {0x2212: ord("-")}
_MISSING = re.compile(
    r"(?i)[+-]?(?:nan|inf|infinity)|na|n/a|n\.a\.|<na>|null|none|missing|#[a-z/0]+[!?]?|[-\u2013\u2014]+|[?.]"
)


def looks_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def looks_missing(cell: str) -> bool:
    """Whether the cell is empty, or holds a usual mark for no value."""
    return not cell or (_MISSING.fullmatch(cell) is not None and "inf" not in cell.casefold())


def looks_like_text(cell: str) -> bool:
    """Whether the cell could be a name: not a number, and not the mark of a missing one."""
    return any(map(str.isalpha, cell)) and not looks_numeric(cell) and not _MISSING.fullmatch(cell)


def parse(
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
        raise ValueError(
            f'{place(k)}: "{cell[:40]}" is not a finite number. Correct it, or delete the row.'
        )
    return text
