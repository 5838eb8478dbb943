"""From --model, --factor and --theta to models."""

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
from ...spaces.cube import MAX_CONSTRAINED_Q, binary, ternary
from ...spaces.interface import Space
from ...spaces.model import Model, model_from_columns
from ...spaces.orbits import weight_classes
from ..number_lists import parse_numbers, parse_sizes
from ..printing import print_notes, warnings_as_notes


class ModelOptions(NamedTuple):
    text: str | None = None
    factors: list[str] | None = None
    guesses: list[str] | None = None

    @property
    def thetas(self) -> list[dict[str, float] | None]:
        """Each has its parameters in the order of the first."""
        found = [_guess(each) for each in self.guesses or ()]
        if any(each.keys() != found[0].keys() for each in found):
            raise ValueError("every --theta is a whole guess, and must name the same parameters.")
        return [{name: each[name] for name in found[0]} for each in found] or [None]

    def parse_text(self) -> ParsedModel:
        if self.text is None:
            raise ValueError("--factor and --theta describe a model: give --model too.")
        return ParsedModel(self.text, list(self.thetas[0] or ()))

    def build_models(self, runs: Table | None) -> list[Model]:
        """One for each guess, on the factors or else on a table of the allowed runs."""
        text = self.parse_text()
        if (runs is None) == (not self.factors):
            raise ValueError(
                "--model needs a --factor for each of its factors, or else --candidates with a "
                "table of the allowed runs, and not both."
            )
        if runs is None:
            columns = dict(map(_factor, self.factors or ()))
            if len(columns) < len(self.factors or ()):
                raise ValueError("each factor takes one --factor, and one has two.")
        else:
            columns = {name: _column(runs, name, text) for name in runs.names or () if name}
            columns = {name: values for name, values in columns.items() if values is not None}
        with warnings_as_notes():
            return [
                model_from_columns(text.source, columns, x, runs is not None) for x in self.thetas
            ]


def _column(runs: Table, name: str, text: ParsedModel) -> Sequence[object] | None:
    """A column that the model does not use goes on the sheet too, unless it has gaps."""
    try:
        is_idle = name not in text.names and is_reserved_heading(name)
        return (
            None
            if is_idle
            else read_numbers_or_levels(runs, runs.column_of(name), name in text.categorical_names)
        )
    except ValueError:
        if name in text.names:
            raise
        return None


def _factor(text: str) -> tuple[str, object]:
    name, sign, rest = (part.strip() for part in text.partition("="))
    if not (name and sign and rest):
        raise ValueError(
            f'--factor "{text}" must look like dose=0:150, dose=0:150:5 or resin=epoxy,acrylic.'
        )
    items = [item.strip() for item in next(csv.reader([rest], skipinitialspace=True))]
    parts, option = [part.strip() for item in items for part in item.split(":")], f"--factor {name}"
    if "" in items:
        raise ValueError(f"{option} has an empty level.")
    is_text = '"' in rest or any(has_leading_zero(x) or not looks_numeric(x) for x in parts)
    if is_text and (len(items) > 1 or ":" not in rest):
        return name, items
    if len(items) == 1 and len(parts) == 2:
        return name, interval(*parse_numbers(parts, option))
    return name, parse_numbers(items, option)


def _guess(text: str) -> dict[str, float]:
    pairs = [item.partition("=") for item in text.split(",")]
    guess = {name.strip(): value for name, sign, value in pairs if sign and ":" not in value}
    if len(guess) < len(pairs):
        raise ValueError(f'--theta "{text}" must name each parameter once, as in top=1,half=25.')
    return {name: parse_numbers([value], f"--theta {name}")[0] for name, value in guess.items()}


class SpaceOptions(NamedTuple):
    q: list[str] | None
    kind: str | None
    candidates: Path | None
    loads: list[str] | None
    limits: list[float] | None
    names: str | None = None
    model: ModelOptions = ModelOptions()


@dataclass
class InputReader:
    encoding: str | None = None
    decimal: str | None = None
    worksheet: str | None = None
    # The row names of the candidates, once they have been read.
    candidate_labels: tuple[str, ...] | None = None
    paths: list[Path] = field(default_factory=list)

    def read_table(self, path: Path, wanted: Sequence[str] | None = None) -> Table:
        table = read_table(path, self.encoding, self.decimal, wanted, self.worksheet)
        self.paths.append(path)
        print_notes(*table.notes)
        table.notes.clear()
        return table

    def read_spaces(self, options: SpaceOptions, usual_q: int | None = None) -> list[Space]:
        """One for each q, or for each guess of a model."""
        q, kind, candidates, loads, limits, names, model = options
        if any(each is not None for each in model):
            if q or kind or loads or limits or names:
                raise ValueError("--model is the whole space: leave out --q, --names and --loads.")
            runs = (
                None
                if candidates is None
                else self.read_table(candidates, model.parse_text().names)
            )
            return [*model.build_models(runs)]
        kind = checks.one_of(
            "binary" if kind is None else kind, "--space", ("binary", "ternary", "weight-classes")
        )
        given: Sequence[str] | None = None if names is None else names.split(",")
        if candidates is not None:
            if q or loads or limits or kind != "binary":
                raise ValueError(
                    "--candidates is the whole space: leave out --q, --space and --loads."
                )
            table = self.read_table(candidates)
            self.candidate_labels = table.row_names
            kept = columns_without_remarks(table)
            print_notes(*table.notes)
            own = table.names and [table.names[k] for k in kept]
            return [Candidates(table.numbers(kept), given or own or None)]
        count = parse_sizes(q, "--q")[0] if q and loads else 1
        checks.whole_number(count, "with --loads, q", most=MAX_CONSTRAINED_Q)
        constraints, given = self._constraints(loads or [], limits or [], given, count)
        implied = len(constraints[0][0]) if constraints else len(given) if given else usual_q
        if not q and implied is None:
            raise ValueError("give the number of objects with --q, or a file with --candidates.")
        sizes = parse_sizes(q, "--q") if q else [implied or 0]
        if constraints and (kind != "binary" or sizes != [implied]):
            raise ValueError(
                f"--loads has {implied} values: it needs --q {implied} on the binary cube."
            )
        if kind == "weight-classes":
            if given:
                raise ValueError("--names needs objects to name: leave out --space weight-classes.")
            return [weight_classes(size) for size in sizes]
        if kind == "ternary":
            return [ternary(size, names=given) for size in sizes]
        return [binary(size, constraints, names=given) for size in sizes]

    def read_one_space(self, options: SpaceOptions, usual_q: int | None = None) -> Space:
        first, *more = self.read_spaces(options, usual_q)
        if more:
            raise ValueError("this command takes one value of --q, and one --theta.")
        return first

    def read_spaces_and_prior_runs(
        self, options: SpaceOptions, done: Path | None
    ) -> tuple[list[Space], SavedDesign | None]:
        """The models of a plan and its earlier runs. Their file may know the space."""
        q, kind, candidates, loads, _, names, model = options
        if done is None or q or kind or candidates or loads or names or model.text or model.factors:
            models = self.read_spaces(options)
            if models[1:] and models[0].formula is None:
                raise ValueError("this command takes one value of --q.")
            return models, None if done is None else self.read_saved_design(done, models[0])
        entry = self.read_saved_design(done, None)
        saved = entry.origin.space
        if saved is not None and saved.formula is not None and model.guesses:
            return [saved.with_theta(theta or {}) for theta in model.thetas], entry
        if saved is None and not entry.origin.is_space_missing:
            raise ValueError(f"{done} does not know its space: give --q, --candidates or --model.")
        return list(entry.scenarios[1]) or [self.space_for_saved_design(entry, options)], entry

    def space_for_saved_design(self, entry: SavedDesign, options: SpaceOptions) -> Space:
        """The space that the options name, or else the one that a saved design knows."""
        q, kind, candidates, loads, limits, _, model = options
        saved = entry.origin.space
        is_new_guess = model.guesses and not (model.text or model.factors)
        if saved is not None and saved.formula is not None and is_new_guess:
            return saved.with_theta(model.thetas[0] or {})
        if not (q or kind or candidates or loads or any(model)):
            if entry.origin.is_space_missing:
                raise ValueError(
                    "the file does not hold its whole space, which was too large to store or has "
                    "lost rows: give --candidates, or the other options that made the space."
                )
            if saved is not None and limits:
                saved = saved.with_limits(limits)
            if saved is not None:
                return saved
        return self.read_one_space(options, entry.design.q)

    def read_design(self, path: Path | None, space: Space | None) -> Design | None:
        return None if path is None else self.read_saved_design(path, space).design

    def read_saved_design(self, path: Path, space: Space | None) -> SavedDesign:
        notes: list[str] = []
        entries = load_saved_designs(
            path, self.encoding, self.decimal, notes, space, self.worksheet
        )
        print_notes(*notes)
        self.paths.append(path)
        if len(entries) != 1:
            raise ValueError(f"{path} holds {len(entries)} designs: give a file with one.")
        return entries[0]

    def read_masses(self, path: Path | None) -> np.ndarray | None:
        if path is None:
            return None
        values = self.read_table(path).numbers()
        return values.ravel() if 1 in values.shape else values

    def _constraints(
        self, loads: list[str], limits: list[float], names: Sequence[str] | None, q: int
    ) -> tuple[tuple[list[np.ndarray], list[float]] | None, Sequence[str] | None]:
        """A and b, and the objects' names. Named loads are matched to the first names given.

        A single number is the load of every object.
        """
        named = [row for text in loads for row in self._loads(text)]
        if len(named) != len(limits):
            raise ValueError(
                "each --loads needs one --limit, and each --limit one --loads."
                if len(named) == len(loads)
                else f"--loads gives {len(named)} columns of loads, and each needs one --limit: "
                f"there are {len(limits)}. Remove any column that is not a load."
            )
        q = max([q, len(names or ()), *(len(x) for x, _ in named)])
        named = [(x if own or len(x) > 1 else np.repeat(x, q), own) for x, own in named]
        if len({len(row) for row, _ in named}) > 1:
            raise ValueError(
                "every --loads must have the same number of values, one for each object."
            )
        names = names or next((own for _, own in named if own), None)
        rows = [
            row[labels.match_names(own, names, len(row), "--loads", "the objects")]
            for row, own in named
        ]
        return (rows, limits) if rows else None, names

    def _loads(self, text: str) -> list[tuple[np.ndarray, Sequence[str] | None]]:
        if not re.search(r"[a-df-zA-DF-Z/\\]|^-$", text) and not Path(text).is_file():
            return [(np.array(parse_numbers([text], "--loads", default_step=1)), None)]
        notes: list[str] = []
        rows, names = read_loads(self.read_table(Path(text)), notes)
        print_notes(*notes)
        return [(row, names) for row in rows]
