"""Turn options, and the files that they name, into design spaces and designs.

The options describe a space in one of three ways:

- a model: --model with its --factor options, or with --candidates for the allowed runs;
- a table of candidate points: --candidates;
- a cube of q objects: --q and --space, with any constraints from --loads and --limit.

Where they describe none, the file of a saved design may hold its space. A *guess* is a value of
theta for a nonlinear model, from one --theta. Each guess gives a space of its own.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...base import checks, labels
from ...designs.design import Design
from ...files.loading import SavedDesign, load_saved_designs
from ...files.sheets.runs import read_numbers_or_levels
from ...files.table_reader import read_table
from ...files.tables.column_roles import columns_without_remarks, is_reserved_heading, read_loads
from ...files.tables.numbers import has_leading_zero, looks_numeric
from ...files.tables.table import Table
from ...formulas.factors import interval
from ...formulas.formula import ParsedModel
from ...spaces.candidates import Candidates
from ...spaces.cube import MAX_RELAXED_Q, binary, ternary
from ...spaces.interface import Space
from ...spaces.model import Model, model_from_columns
from ...spaces.orbits import weight_classes
from ..number_lists import parse_numbers, parse_sizes
from ..printing import print_notes, warnings_as_notes

# The values of --space.
_SPACE_NAMES = ("binary", "ternary", "weight-classes")
# What marks a --loads as a file: a slash, a letter other than the e of 1e3, or "-" by itself.
_FILE_NAME_MARK = re.compile(r"[a-df-zA-DF-Z/\\]|^-$")


class ModelOptions(NamedTuple):
    """The options that describe a model, as typed. One that was not given is None.

    Attributes:
        text: --model: a formula, or the expression of a nonlinear mean.
        factors: Each --factor, such as "dose=0:150".
        guesses: Each --theta, such as "top=1,half=25".
    """

    text: str | None = None
    factors: list[str] | None = None
    guesses: list[str] | None = None

    @property
    def thetas(self) -> list[dict[str, float] | None]:
        """The guesses, each with its parameters in the order of the first. With none, [None]."""
        guesses = [_parse_guess(text) for text in self.guesses or ()]
        if not guesses:
            return [None]
        first = guesses[0]
        if any(guess.keys() != first.keys() for guess in guesses):
            raise ValueError("every --theta is a whole guess, and must name the same parameters.")
        return [{name: guess[name] for name in first} for guess in guesses]

    @property
    def has_only_guesses(self) -> bool:
        """Whether --theta came without --model and --factor, and so is meant for a saved model."""
        return bool(self.guesses) and not (self.text or self.factors)

    def parse_text(self) -> ParsedModel:
        """Parse --model, taking the names in --theta for its parameters."""
        if self.text is None:
            raise ValueError("--factor and --theta describe a model: give --model too.")
        return ParsedModel(self.text, list(self.thetas[0] or ()))

    def build_models(self, allowed_runs: Table | None) -> list[Model]:
        """A model for each guess, on the factors of --factor or on a table of the allowed runs."""
        parsed = self.parse_text()
        has_table = allowed_runs is not None
        if has_table == bool(self.factors):
            raise ValueError(
                "--model needs a --factor for each of its factors, or else --candidates with a "
                "table of the allowed runs, and not both."
            )
        if allowed_runs is None:
            columns = _parse_factors(self.factors or [])
        else:
            columns = _read_factor_columns(allowed_runs, parsed)
        with warnings_as_notes():
            return [
                model_from_columns(parsed.source, columns, theta, has_table)
                for theta in self.thetas
            ]


class SpaceOptions(NamedTuple):
    """The options that describe a design space, as typed. One that was not given is None.

    Attributes:
        q: Each --q: a number of objects, or a list or range of them.
        space_name: --space: "binary", "ternary" or "weight-classes".
        candidates: --candidates: a table of points, or of a model's allowed runs.
        loads: Each --loads: the load of every object, as a list or a file.
        limits: Each --limit: the largest total load of the objects in a run.
        names: --names: the names of the objects, with commas between them.
        model: The options that describe a model.
    """

    q: list[str] | None
    space_name: str | None
    candidates: Path | None
    loads: list[str] | None
    limits: list[float] | None
    names: str | None = None
    model: ModelOptions = ModelOptions()

    @property
    def describes_points(self) -> bool:
        """Whether the options say what the points are, by a cube or by a table."""
        return bool(self.q or self.space_name or self.candidates or self.loads)

    @property
    def name_list(self) -> list[str] | None:
        """The names of --names, one by one."""
        return None if self.names is None else self.names.split(",")


class _LoadRow(NamedTuple):
    """The loads of one constraint, with the names of their objects if a file gave any."""

    values: np.ndarray
    names: Sequence[str] | None


@dataclass
class InputReader:
    """The reader of a command's input files. It prints their notes, and remembers what it read.

    Attributes:
        encoding: --encoding: the code page of a text file.
        decimal: --decimal: the decimal mark.
        worksheet: --worksheet: the worksheet to read in a workbook.
        candidate_labels: The row names of the candidates, once they have been read.
        paths: The files read so far, which no output may overwrite.
    """

    encoding: str | None = None
    decimal: str | None = None
    worksheet: str | None = None
    candidate_labels: tuple[str, ...] | None = None
    paths: list[Path] = field(default_factory=list)

    def read_spaces(self, options: SpaceOptions, default_q: int | None = None) -> list[Space]:
        """The spaces that the options describe: one for each q, or for each guess of a model.

        `default_q` is the number of objects of a cube for which the options imply none.
        """
        if any(option is not None for option in options.model):
            return self._read_models(options)
        space_name = "binary" if options.space_name is None else options.space_name
        space_name = checks.one_of(space_name, "--space", _SPACE_NAMES)
        if options.candidates is None:
            return self._read_cubes(options, space_name, default_q)
        if options.q or options.loads or options.limits or space_name != "binary":
            raise ValueError("--candidates is the whole space: leave out --q, --space and --loads.")
        return [self._read_candidates(options.candidates, options.name_list)]

    def read_one_space(self, options: SpaceOptions, default_q: int | None = None) -> Space:
        """The space that the options describe, for a command that takes only one."""
        space, *others = self.read_spaces(options, default_q)
        if others:
            raise ValueError("this command takes one value of --q, and one --theta.")
        return space

    def read_spaces_and_prior_runs(
        self, options: SpaceOptions, done: Path | None
    ) -> tuple[list[Space], SavedDesign | None]:
        """The spaces of a plan, and its prior runs.

        Args:
            options: The options. If they describe no space, the file of the prior runs must.
            done: The file of --done, if there is one.

        Returns:
            One space, or a model for each guess; and what the file holds, or None.
        """
        model = options.model
        if done is None or options.describes_points or options.names or model.text or model.factors:
            spaces = self.read_spaces(options)
            if len(spaces) > 1 and spaces[0].formula is None:
                raise ValueError("this command takes one value of --q.")
            if done is None:
                return spaces, None
            return spaces, self.read_saved_design(done, spaces[0])
        saved = self.read_saved_design(done, None)
        saved_space = saved.origin.space
        if saved_space is not None and saved_space.formula is not None and model.has_only_guesses:
            return [saved_space.with_theta(theta or {}) for theta in model.thetas], saved
        if saved_space is None and not saved.origin.is_space_missing:
            raise ValueError(f"{done} does not know its space: give --q, --candidates or --model.")
        _, plan_models = saved.scenarios
        return list(plan_models) or [self.space_for_saved_design(saved, options)], saved

    def space_for_saved_design(self, saved: SavedDesign, options: SpaceOptions) -> Space:
        """The space that the options describe, or else the one that a saved design knows.

        --theta by itself changes the guess of the saved model, and --limit the saved limits. A
        design that was saved without a space is taken to be on the binary cube.
        """
        model = options.model
        saved_space = saved.origin.space
        if saved_space is not None and saved_space.formula is not None and model.has_only_guesses:
            return saved_space.with_theta(model.thetas[0] or {})
        if not (options.describes_points or any(model)):
            if saved.origin.is_space_missing:
                raise ValueError(
                    "the file does not hold its whole space, which was too large to store or has "
                    "lost rows: give --candidates, or the other options that made the space."
                )
            if saved_space is not None and options.limits:
                saved_space = saved_space.with_limits(options.limits)
            if saved_space is not None:
                return saved_space
        return self.read_one_space(options, saved.design.q)

    def read_table(self, path: Path, wanted_columns: Sequence[str] | None = None) -> Table:
        """The table in a file. Its notes are printed and cleared, so that none is printed twice.

        `wanted_columns` are the headings that the caller will look for.
        """
        table = read_table(path, self.encoding, self.decimal, wanted_columns, self.worksheet)
        self.paths.append(path)
        print_notes(*table.notes)
        table.notes.clear()
        return table

    def read_saved_designs(self, path: Path, space: Space | None) -> list[SavedDesign]:
        """The designs in a file, each with what the file knows of its problem.

        If `space` is a model, it turns a table of its factors' settings into points.
        """
        notes: list[str] = []
        saved_designs = load_saved_designs(
            path, self.encoding, self.decimal, notes, space, self.worksheet
        )
        print_notes(*notes)
        self.paths.append(path)
        return saved_designs

    def read_saved_design(self, path: Path, space: Space | None) -> SavedDesign:
        """The only design in a file, as `read_saved_designs` reads it."""
        saved_designs = self.read_saved_designs(path, space)
        if len(saved_designs) != 1:
            raise ValueError(f"{path} holds {len(saved_designs)} designs: give a file with one.")
        return saved_designs[0]

    def read_design(self, path: Path | None, space: Space | None) -> Design | None:
        """The only design in a file, or None if no file is given."""
        return None if path is None else self.read_saved_design(path, space).design

    def read_masses(self, path: Path | None) -> np.ndarray | None:
        """The numbers in a file, or None if no file is given. One row or column gives a vector."""
        if path is None:
            return None
        masses = self.read_table(path).numbers()
        return masses.ravel() if 1 in masses.shape else masses

    def _read_models(self, options: SpaceOptions) -> list[Space]:
        """The model of --model, once for each guess."""
        if options.q or options.space_name or options.loads or options.limits or options.names:
            raise ValueError("--model is the whole space: leave out --q, --names and --loads.")
        allowed_runs = None
        if options.candidates is not None:
            allowed_runs = self.read_table(options.candidates, options.model.parse_text().names)
        return list(options.model.build_models(allowed_runs))

    def _read_candidates(self, path: Path, names: Sequence[str] | None) -> Candidates:
        """The candidate points in a file, under these names or else under the file's headings."""
        table = self.read_table(path)
        self.candidate_labels = table.row_names
        columns = columns_without_remarks(table)
        print_notes(*table.notes)
        headings = [table.names[column] for column in columns] if table.names else None
        return Candidates(table.numbers(columns), names or headings or None)

    def _read_cubes(
        self, options: SpaceOptions, space_name: str, default_q: int | None
    ) -> list[Space]:
        """A cube, or its weight classes, for each q. Loads or names imply q if --q is absent."""
        # A single load is repeated for every object, so --q is checked before the loads are read.
        min_q = parse_sizes(options.q, "--q")[0] if options.q and options.loads else 1
        checks.whole_number(min_q, "with --loads, q", maximum=MAX_RELAXED_Q)
        limits = options.limits or []
        loads, names = self._read_load_matrix(options.loads or [], limits, options.name_list, min_q)

        implied_q = default_q
        if loads:
            implied_q = len(loads[0])
        elif names:
            implied_q = len(names)
        if options.q:
            sizes = parse_sizes(options.q, "--q")
        elif implied_q is not None:
            sizes = [implied_q]
        else:
            raise ValueError("give the number of objects with --q, or a file with --candidates.")
        if loads and (space_name != "binary" or sizes != [implied_q]):
            raise ValueError(
                f"--loads has {implied_q} values: it needs --q {implied_q} on the binary cube."
            )

        if space_name == "weight-classes":
            if names:
                raise ValueError("--names needs objects to name: leave out --space weight-classes.")
            return [weight_classes(q) for q in sizes]
        if space_name == "ternary":
            return [ternary(q, names=names) for q in sizes]
        constraints = (loads, limits) if loads else None
        return [binary(q, constraints, names=names) for q in sizes]

    def _read_load_matrix(
        self, texts: list[str], limits: list[float], names: Sequence[str] | None, min_q: int
    ) -> tuple[list[np.ndarray], Sequence[str] | None]:
        """The matrix A of the constraints A x <= b on a run x, and the names of the objects.

        Args:
            texts: Each --loads. A single number is the load of every object.
            limits: The vector b, which must have an entry for each row of A.
            names: The names of --names, if it was given.
            min_q: The number of objects, unless the names or the loads show that there are more.

        Returns:
            The rows of A, and `names` or else the first names that a file gives. Loads with names
            are put in the order of those names.
        """
        rows = [row for text in texts for row in self._read_load_rows(text)]
        if len(rows) != len(limits):
            if len(rows) == len(texts):
                raise ValueError("each --loads needs one --limit, and each --limit one --loads.")
            raise ValueError(
                f"--loads gives {len(rows)} columns of loads, and each needs one --limit: "
                f"there are {len(limits)}. Remove any column that is not a load."
            )
        q = max(min_q, len(names or ()), *(len(row.values) for row in rows))
        for index, row in enumerate(rows):
            if not row.names and len(row.values) <= 1:
                rows[index] = row._replace(values=np.repeat(row.values, q))
        if len({len(row.values) for row in rows}) > 1:
            raise ValueError(
                "every --loads must have the same number of values, one for each object."
            )
        names = names or next((row.names for row in rows if row.names), None)
        matrix = []
        for row in rows:
            order = labels.match_names(row.names, names, len(row.values), "--loads", "the objects")
            matrix.append(row.values[order])
        return matrix, names

    def _read_load_rows(self, text: str) -> list[_LoadRow]:
        """The loads of one --loads: one row from a list of numbers, or any number from a file."""
        if not _FILE_NAME_MARK.search(text) and not Path(text).is_file():
            return [_LoadRow(np.array(parse_numbers([text], "--loads", default_step=1)), None)]
        notes: list[str] = []
        rows, names = read_loads(self.read_table(Path(text)), notes)
        print_notes(*notes)
        return [_LoadRow(row, names) for row in rows]


def _read_factor_columns(allowed_runs: Table, model: ParsedModel) -> dict[str, object]:
    """The columns of a table of allowed runs, by name.

    A column that the model does not use is kept for the run sheet, unless it has gaps or a
    heading that is reserved.
    """
    columns: dict[str, object] = {}
    for name in allowed_runs.names or ():
        is_in_model = name in model.names
        if not name or (not is_in_model and is_reserved_heading(name)):
            continue
        try:
            columns[name] = read_numbers_or_levels(
                allowed_runs, allowed_runs.column_of(name), name in model.categorical_names
            )
        except ValueError:
            if is_in_model:
                raise
    return columns


def _parse_factors(texts: list[str]) -> dict[str, object]:
    """The interval or the levels of each --factor, by name."""
    factors = dict(_parse_factor(text) for text in texts)
    if len(factors) < len(texts):
        raise ValueError("each factor takes one --factor, and one has two.")
    return factors


def _parse_factor(text: str) -> tuple[str, object]:
    """The name of one --factor, and its interval, its numeric levels or its levels of text."""
    name, equals_sign, values = (part.strip() for part in text.partition("="))
    if not (name and equals_sign and values):
        raise ValueError(
            f'--factor "{text}" must look like dose=0:150, dose=0:150:5 or resin=epoxy,acrylic.'
        )
    option = f"--factor {name}"
    # The values are read as a line of CSV, so that a level in quotes may hold a comma.
    items = [item.strip() for item in next(csv.reader([values], skipinitialspace=True))]
    if "" in items:
        raise ValueError(f"{option} has an empty level.")
    parts = [part.strip() for item in items for part in item.split(":")]
    # Quotes, or a leading zero as in 01, show that digits are meant as text.
    has_text = '"' in values or any(
        has_leading_zero(part) or not looks_numeric(part) for part in parts
    )
    is_one_range = len(items) == 1 and ":" in values
    if has_text and not is_one_range:
        return name, items
    if is_one_range and len(parts) == 2:
        return name, interval(*parse_numbers(parts, option))
    return name, parse_numbers(items, option)


def _parse_guess(text: str) -> dict[str, float]:
    """The value of each parameter in one --theta, by name."""
    items = text.split(",")
    values = {}
    for item in items:
        name, equals_sign, value = item.partition("=")
        if equals_sign and ":" not in value:
            values[name.strip()] = value
    if len(values) < len(items):
        raise ValueError(f'--theta "{text}" must name each parameter once, as in top=1,half=25.')
    return {name: parse_numbers([value], f"--theta {name}")[0] for name, value in values.items()}
