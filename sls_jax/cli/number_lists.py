"""Parse the lists and ranges of numbers that options take: 0.5, or 0,0.3,0.6, or 0:0.9:0.1.

A range is START:END:STEP, and includes its end if a whole number of steps reaches it.
"""

import re
from collections.abc import Sequence
from decimal import Decimal

from ..base.checks import MAX_T_GRID_SIZE

# A decimal number of bounded length, with an optional exponent.
_NUMBER = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][+-]?[0-9]{1,3})?")
# This fraction of a step lets a step typed as 0.3333333333333333 reach the end of its range.
_STEP_ALLOWANCE = Decimal("1e-9")
_MAX_SIZE_COUNT = 1000


def parse_numbers(
    texts: Sequence[str], option: str, default_step: int | None = None
) -> list[float]:
    """The numbers that an option lists, with its ranges written out.

    Ranges are stepped in decimal, so 0:0.3:0.1 ends at the same 0.3 that a user would type.

    Args:
        texts: The option's text, once for each time that it was given.
        option: The option's name, for messages.
        default_step: The step of a range START:END. With None, a range must give its step.
    """
    values: list[float] = []
    for item in ",".join(texts).split(","):
        start, end, step = _parse_range(item, option, default_step)
        count = int((end - start) / step + _STEP_ALLOWANCE) + 1
        if len(values) + count > MAX_T_GRID_SIZE:
            raise ValueError(
                f"{option} has more than {MAX_T_GRID_SIZE:,} values: use a larger step."
            )
        # The allowance can carry the last value just past the end.
        clamp = min if step > 0 else max
        values += [float(clamp(start + k * step, end)) for k in range(count)]
    return values


def parse_sizes(texts: Sequence[str], option: str) -> list[int]:
    """The distinct positive integers that an option lists. A range may omit a step of 1."""
    values = parse_numbers(texts, option, default_step=1)
    for value in values:
        if not value.is_integer() or value < 1:
            raise ValueError(f"{option} must be a positive integer, not {value:g}.")
    if len(values) > _MAX_SIZE_COUNT:
        raise ValueError(f"{option} has {len(values):,} values: the limit is {_MAX_SIZE_COUNT:,}.")
    return list(dict.fromkeys(map(int, values)))


def _parse_range(
    item: str, option: str, default_step: int | None
) -> tuple[Decimal, Decimal, Decimal]:
    """The start, end and step of one item of a list. A single number is a range of one value."""
    parts = [_parse_decimal(part, option) for part in item.split(":")]
    if len(parts) == 1:
        return parts[0], parts[0], Decimal(1)
    if len(parts) == 2 and default_step is not None:
        parts.append(Decimal(default_step))
    if len(parts) != 3:
        raise ValueError(f'{option}: the range "{item}" must be START:END:STEP, as in 0:0.9:0.1.')
    start, end, step = parts
    if step == 0 or (end - start) / step < 0:
        raise ValueError(f'{option}: the range "{item}" is empty: its step must lead to its end.')
    return start, end, step


def _parse_decimal(text: str, option: str) -> Decimal:
    if not _NUMBER.fullmatch(text.strip()):
        cause = f'"{text[:40]}" is not a finite number' if text.strip() else "a value is empty"
        raise ValueError(
            f"{option}: {cause}. Give a number, a list a,b,c or a range START:END:STEP."
        )
    return Decimal(text)
