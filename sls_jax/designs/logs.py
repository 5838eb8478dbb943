"""What is written beside the runs of a table, and which column of it is the response."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

# Each column under its heading, such as a "response" and a date.
Log: TypeAlias = Mapping[str, Sequence[object]]

REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
NEVER_MEASURED = ("run", "label", *REMARKS)


def heading_of(headings: Collection[str], name: str) -> str | None:
    """The name itself if it is there, or else as it is spelt in another case."""
    alike = (x for x in headings if x.casefold() == name.casefold())
    return name if name in headings else next(alike, None)


def named_response(headings: Collection[str], stated: str | None) -> str | None:
    """`stated` is the left side of a formula."""
    found = (heading_of(headings, name) for name in ("response", stated, "y") if name)
    return next(filter(None, found), None)


def likely_response(numeric: Collection[str]) -> str | None:
    """A guess from the headings of the columns that hold numbers, if only one can be meant."""
    found = [x for x in numeric if x.casefold() not in NEVER_MEASURED]
    return found[0] if len(found) == 1 else None
