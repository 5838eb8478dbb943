"""From options and files to a criterion, and to a goal across the values of t."""

import re
import runpy
from pathlib import Path
from typing import NamedTuple

from ...criteria.custom import custom
from ...criteria.determinant import subset
from ...criteria.interface import Criterion
from ...criteria.named import checked_criterion
from ...criteria.variance import LinearCriterion, linear
from ...problems.problem import Aggregate
from ...spaces.interface import Space
from ..number_lists import parse_numbers
from .spaces import InputReader

# The criteria that need more than a name, and the option that gives it.
_OWN_OPTIONS = {"linear": "--linear", "Ds": "--subset", "custom": "--custom"}


class CriterionOptions(NamedTuple):
    name: str | None
    linear: str | None
    subset: str | None
    custom: str | None


def criterion_from_options(
    options: CriterionOptions, inputs: InputReader, space: Space, saved: Criterion | None = None
) -> Criterion:
    """The one that the options name, or else a saved one, or else D."""
    name = options.name
    given = [kind for kind, text in zip(_OWN_OPTIONS, options[1:], strict=True) if text is not None]
    if given and (given[1:] or name not in (None, *given)):
        other = _OWN_OPTIONS[given[1]] if given[1:] else "--criterion"
        raise ValueError(f"{_OWN_OPTIONS[given[0]]} is a criterion of its own: leave out {other}.")
    if options.linear is not None:
        return _linear(options.linear, inputs)
    if options.subset is not None:
        parts = [part.strip() for part in options.subset.split(",") if part.strip()]
        names = space.basis.names or ()
        return subset([int(x) if x.isdecimal() and x not in names else x for x in parts])
    if options.custom is not None:
        return _custom(options.custom, inputs)
    if saved is not None and name in (None, saved.name):
        return saved
    if name in _OWN_OPTIONS:
        raise ValueError(
            f"the {name} criterion needs more than its name: give {_OWN_OPTIONS[name]}."
        )
    return checked_criterion("D" if name is None else name)


def aggregate_from_options(maximin: bool, bayesian: bool, prior: str | None) -> Aggregate | None:
    if maximin and bayesian:
        raise ValueError("--maximin and --bayesian are different goals: give one.")
    if prior is not None and not bayesian:
        raise ValueError("--prior goes with --bayesian: the least efficiency takes no weights.")
    weights = None if prior is None else parse_numbers([prior], "--prior")
    return Aggregate("maximin") if maximin else Aggregate("bayesian", weights) if bayesian else None


def _linear(text: str, inputs: InputReader) -> Criterion:
    if text != "-" and re.fullmatch(r"[-+\d.,:eE ]*", text) and not Path(text).is_file():
        return linear(parse_numbers([text], "--linear"))
    table = inputs.read_table(Path(text))
    matrix, across = table.numbers(), len(table.numbers()) == 1
    names = table.names if across else table.row_names
    named = names is not None and not all(map(str.isdigit, names))
    return LinearCriterion(linear(matrix[0] if across else matrix).K, names if named else None)


def _custom(text: str, inputs: InputReader) -> Criterion:
    """This runs the file, which only the person at the command line can ask for."""
    path, _, name = text.rpartition(":")
    if not (path.endswith(".py") and name.isidentifier()):
        raise ValueError('--custom needs a file and a function in it, as in "mine.py:phi".')
    try:
        found = runpy.run_path(path)
    except (Exception, SystemExit) as error:  # The user's code may raise anything.
        raise ValueError(f"cannot run {path}: {type(error).__name__}: {error}") from error
    if name not in found:
        raise ValueError(f'{path} has no function "{name}".')
    inputs.paths.append(Path(path))
    return custom(found[name])
