"""Runs that were not made. They count for nothing, and keep their place and notes on a sheet."""

import numpy as np

from .design import Design, NotMade


def selected(runs: Design, rows: np.ndarray) -> Design:
    """These rows of a list of runs, each with its settings and its entries in the log."""
    settings = None if runs.settings is None else runs.settings[rows]
    log = runs.labels.log and {
        name: [column[k] for k in rows.tolist()] for name, column in runs.labels.log.items()
    }
    labels = runs.labels._replace(settings=settings, log=log, not_made=None)
    return Design(runs.points[rows], np.ones(len(rows))).labelled(labels)


def set_aside(runs: Design, is_not_made: np.ndarray) -> Design:
    """The runs that count, with the others in `labels.not_made`. At least one must count."""
    if not is_not_made.any():
        return runs
    made = selected(runs, np.flatnonzero(~is_not_made))
    places = np.cumsum(~is_not_made)[is_not_made]
    others = NotMade(selected(runs, np.flatnonzero(is_not_made)), tuple(places.tolist()))
    return made.labelled(made.labels._replace(not_made=others))


def put_back(runs: Design) -> tuple[Design, np.ndarray]:
    """All the rows in their first order, and whether each had been set aside."""
    if runs.labels.not_made is None:
        return runs, np.zeros(runs.length, bool)
    others, places = runs.labels.not_made
    settings = runs.settings
    if settings is not None:
        settings = np.concatenate([settings, np.asarray(others.settings)])
    log = {
        name: [*column, *(others.labels.log or {}).get(name, [None] * others.length)]
        for name, column in (runs.labels.log or {}).items()
    }
    points = np.vstack([runs.points, others.points])
    joined = Design(points, np.ones(len(points)))
    joined.labelled(runs.labels._replace(settings=settings, log=log))
    order = np.argsort([*range(runs.length), *(place - 0.5 for place in places)], kind="stable")
    return selected(joined, order), order >= runs.length
