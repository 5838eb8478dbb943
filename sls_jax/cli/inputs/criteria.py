"""Turn options and files into a criterion, and into an aggregate over the scenarios.

A scenario is one space at one t. The aggregate, maximin or Bayesian, says how a robust design
combines several.
"""

import re
import runpy
from pathlib import Path
from typing import NamedTuple

from ...criteria.custom import custom
from ...criteria.determinant import subset
from ...criteria.interface import Criterion
from ...criteria.named import NAMED_CRITERIA, checked_criterion
from ...criteria.variance import LinearCriterion, linear
from ...problems.problem import Aggregate
from ...spaces.interface import Space
from ..number_lists import parse_numbers
from .spaces import InputReader

# The criteria that need more than a name, each with the option that defines it.
_DEFINING_OPTIONS = {"linear": "--linear", "Ds": "--subset", "custom": "--custom"}


class CriterionOptions(NamedTuple):
    """The options that choose a criterion, as typed. One that was not given is None.

    Attributes:
        name: --criterion, such as "D".
        linear: --linear: a vector, or a file with the matrix K. The aim is to estimate K'theta.
        subset: --subset: the parameters of a Ds-criterion, by name or by index.
        custom: --custom: a Python file and a function in it, as FILE.py:NAME.
    """

    name: str | None
    linear: str | None
    subset: str | None
    custom: str | None


def criterion_from_options(
    options: CriterionOptions, inputs: InputReader, space: Space, saved: Criterion | None = None
) -> Criterion:
    """The criterion that the options name, or else the saved one, or else D.

    Args:
        options: The options, as typed.
        inputs: The reader of any file that they name.
        space: The design space, whose parameters --subset may name.
        saved: The criterion that an input file holds, if any.
    """
    _require_one_criterion(options)
    if options.linear is not None:
        return _linear_criterion(options.linear, inputs)
    if options.subset is not None:
        return _subset_criterion(options.subset, space)
    if options.custom is not None:
        return _custom_criterion(options.custom, inputs)
    name = options.name
    if saved is not None and name in (None, saved.name):
        return saved
    if name in _DEFINING_OPTIONS:
        raise ValueError(
            f"the {name} criterion needs more than its name: give {_DEFINING_OPTIONS[name]}."
        )
    return checked_criterion("D" if name is None else name)


def require_known_criterion(saved_name: str | None, options: CriterionOptions) -> None:
    """Refuse a run sheet planned with a user's subclass of `Criterion`, if no option replaces it.

    The sheet holds only the name of such a criterion, so D would silently take its place.
    """
    is_known = saved_name is None or saved_name in (*NAMED_CRITERIA, *_DEFINING_OPTIONS)
    if not is_known and all(option is None for option in options):
        raise ValueError(
            f'the runs were planned for the criterion "{saved_name}", which their file cannot '
            "hold: give --criterion or --custom, or plan them in Python."
        )


def aggregate_from_options(maximin: bool, bayesian: bool, prior: str | None) -> Aggregate | None:
    """The aggregate that --maximin, or --bayesian and --prior, ask for. None if neither does."""
    if maximin and bayesian:
        raise ValueError("--maximin and --bayesian are different goals: give one.")
    if prior is not None and not bayesian:
        raise ValueError("--prior goes with --bayesian: the least efficiency takes no weights.")
    if maximin:
        return Aggregate("maximin")
    if bayesian:
        weights = None if prior is None else parse_numbers([prior], "--prior")
        return Aggregate("bayesian", weights)
    return None


def _require_one_criterion(options: CriterionOptions) -> None:
    """Refuse options that name two different criteria."""
    definitions = {"linear": options.linear, "Ds": options.subset, "custom": options.custom}
    defined = [name for name, text in definitions.items() if text is not None]
    if len(defined) > 1:
        surplus = _DEFINING_OPTIONS[defined[1]]
    elif defined and options.name not in (None, defined[0]):
        surplus = "--criterion"
    else:
        return
    raise ValueError(
        f"{_DEFINING_OPTIONS[defined[0]]} is a criterion of its own: leave out {surplus}."
    )


def _linear_criterion(text: str, inputs: InputReader) -> Criterion:
    """The criterion of --linear, whose text is a list of numbers or else the name of a file.

    The file has a row of K for each parameter, or a vector in one row. Its labels name the
    parameters, unless they only number them.
    """
    looks_like_numbers = text != "-" and re.fullmatch(r"[-+\d.,:eE ]*", text)
    if looks_like_numbers and not Path(text).is_file():
        return linear(parse_numbers([text], "--linear"))
    table = inputs.read_table(Path(text))
    numbers = table.numbers()
    is_one_row = len(numbers) == 1
    combinations = numbers[0] if is_one_row else numbers
    names = table.names if is_one_row else table.row_names
    if names is not None and all(name.isdigit() for name in names):
        names = None
    return LinearCriterion(linear(combinations).K, names)


def _subset_criterion(text: str, space: Space) -> Criterion:
    """The Ds-criterion of --subset. A number is an index, unless a parameter has that name."""
    items = [item.strip() for item in text.split(",") if item.strip()]
    names = space.basis.names or ()
    return subset([int(item) if item.isdecimal() and item not in names else item for item in items])


def _custom_criterion(text: str, inputs: InputReader) -> Criterion:
    """The criterion of --custom FILE.py:NAME.

    This executes the file, which only the person at the command line can ask for.
    """
    path, _, name = text.rpartition(":")
    if not (path.endswith(".py") and name.isidentifier()):
        raise ValueError('--custom needs a file and a function in it, as in "mine.py:phi".')
    try:
        namespace = runpy.run_path(path)
    except (Exception, SystemExit) as error:  # The user's code may raise anything.
        raise ValueError(f"cannot run {path}: {type(error).__name__}: {error}") from error
    if name not in namespace:
        raise ValueError(f'{path} has no function "{name}".')
    inputs.paths.append(Path(path))
    return custom(namespace[name])
