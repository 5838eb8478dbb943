"""Run sheets: written from a plan with an empty response column, and read back once filled in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import atomic
from ..experiment.plans import Plan
from .tables import Table, read_table

FORMAT_VERSION = 1
_TAG = "sls-jax-sheet"
_NOT_POINTS = (
    "run",
    "label",
    "format",
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
)


class Experiment(NamedTuple):
    points: np.ndarray
    response: np.ndarray
    names: tuple[str, ...] | None


def check_names(names: Sequence[str]) -> None:
    for name in names:
        if name.casefold() in (*_NOT_POINTS, "response") or _is_setting(name):
            raise ValueError(f'a run sheet keeps the column name "{name}" for itself: rename it.')


def sheet_rows(plan: Plan, labels: Sequence[str] | None = None) -> list[list[Any]]:
    """`labels` are the row names of the candidates, if they have any."""
    check_names(plan.names)
    runs = len(plan.points)
    columns: dict[str, Sequence[Any]] = {"run": range(1, runs + 1)}
    if labels is not None and plan._ids is not None:
        columns["label"] = [labels[k] for k in plan._ids]
    if plan.settings is not None:
        names = setting_names(plan.settings)
        columns |= dict(zip(names, plan.settings.reshape(runs, -1).T.tolist(), strict=True))
    columns |= dict(zip(plan.names, plan.points.T.tolist(), strict=True))
    columns |= {"response": [""] * runs, "format": [f"{_TAG}/{FORMAT_VERSION}"] * runs}
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def refuse_to_erase(path: atomic.PathLike) -> None:
    """No output may replace a sheet that holds measurements."""
    try:
        table = read_table(path)
    except ValueError:
        return
    column = table.find("response")
    if column is not None and any(table.text(column)):
        raise ValueError(f"{path} already holds responses: write to another file.")


def setting_names(settings: np.ndarray) -> list[str]:
    return (
        ["setting"]
        if settings.ndim == 1
        else [f"setting_{k + 1}" for k in range(settings.shape[1])]
    )


def setting_columns(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names or ()) if _is_setting(name)]


def point_columns(table: Table, *others: int | None) -> list[int]:
    """The columns that hold the points: all but the sheet's own, and `others`."""
    _check_version(table)
    skipped = {*others, *setting_columns(table), *(table.find(name) for name in _NOT_POINTS)}
    return [k for k in range(table.width) if k not in skipped]


def read_experiment(table: Table, response: str | None) -> Experiment:
    column = table.find("response", "y") if response is None else table.find(response)
    if column is None and response is not None:
        known = ", ".join(table.names) if table.names else "it has no header"
        raise ValueError(f'{table.source} has no column "{response}" ({known}).')
    if table.find("format") is not None and setting_columns(table):
        raise ValueError(f"{table.source} is for a nonlinear model: use fit(mean=...) in Python.")
    if column is None:
        column = max(point_columns(table), default=0)
        name = f', "{table.names[column]}",' if table.names else ""
        table.notes.append(f"The last column{name} is taken as the response; see --response.")
    columns = point_columns(table, column)
    if not columns:
        raise ValueError(f"{table.source} needs a column for each parameter, beside the response.")
    values = table.numbers([*columns, column])
    names = table.names and tuple(table.names[k] for k in columns)
    return Experiment(values[:, :-1], values[:, -1], names)


def _is_setting(name: str) -> bool:
    return name == "setting" or (name.startswith("setting_") and name[8:].isdigit())


def _check_version(table: Table) -> None:
    column = table.find("format")
    for tag in set(table.text(column)) - {""} if column is not None else ():
        if tag.startswith("sls-jax-") and tag != f"{_TAG}/{FORMAT_VERSION}":
            raise ValueError(
                f'{table.source} has the format "{tag}", and a run sheet of this release has '
                f'"{_TAG}/{FORMAT_VERSION}": give a run sheet, or upgrade sls-jax.'
            )
