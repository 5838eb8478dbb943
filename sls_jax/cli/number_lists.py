"""Lists and ranges on the command line: 0.5, or 0,0.3,0.6, or 0:0.9:0.1 with its end included."""

import re
from collections.abc import Sequence
from decimal import Decimal

from ..base.checks import MAX_GRID

_NUMBER = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][+-]?[0-9]{1,3})?")


def parse_numbers(
    texts: Sequence[str], option: str, default_step: int | None = None
) -> list[float]:
    """Ranges are stepped in decimal, so 0:0.3:0.1 ends at the same 0.3 that a user would type."""
    values: list[float] = []
    for item in ",".join(texts).split(","):
        parts = [_decimal(part, option) for part in item.split(":")]
        if len(parts) == 2 and default_step is not None:
            parts.append(Decimal(default_step))
        if len(parts) == 1:
            parts = [parts[0], parts[0], Decimal(1)]
        if len(parts) != 3:
            raise ValueError(
                f'{option}: the range "{item}" must be START:END:STEP, as in 0:0.9:0.1.'
            )
        start, end, step = parts
        if step == 0 or (end - start) / step < 0:
            raise ValueError(
                f'{option}: the range "{item}" is empty: its step must lead to its end.'
            )
        # The allowance lets a step typed as 0.3333333333333333 reach its end.
        count = int((end - start) / step + Decimal("1e-9")) + 1
        if len(values) + count > MAX_GRID:
            raise ValueError(f"{option} has more than {MAX_GRID:,} values: use a larger step.")
        limit = min if step > 0 else max
        values += [float(limit(start + k * step, end)) for k in range(count)]
    return values


def parse_sizes(texts: Sequence[str], option: str) -> list[int]:
    values = parse_numbers(texts, option, default_step=1)
    for value in values:
        if not value.is_integer() or value < 1:
            raise ValueError(f"{option} must be a positive integer, not {value:g}.")
    if len(values) > 1000:
        raise ValueError(f"{option} has {len(values):,} values: the limit is 1,000.")
    return list(dict.fromkeys(map(int, values)))


def _decimal(text: str, option: str) -> Decimal:
    if not _NUMBER.fullmatch(text.strip()):
        problem = f'"{text[:40]}" is not a finite number' if text.strip() else "a value is empty"
        raise ValueError(
            f"{option}: {problem}. Give a number, a list a,b,c or a range START:END:STEP."
        )
    return Decimal(text)
