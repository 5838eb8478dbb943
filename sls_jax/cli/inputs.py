"""From options and files to spaces and criteria."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base import checks, labels
from ..designs.design import Design
from ..files.columns import without_remarks
from ..files.loading import Entry, load_entries
from ..files.loads import read_loads
from ..files.table import Table
from ..files.tables import read_table
from ..spaces.candidates import Candidates
from ..spaces.classes import weight_classes
from ..spaces.cube import MAX_CONSTRAINED_Q, Cube, binary, ternary
from ..spaces.interface import Space
from ..spaces.model import Model
from .grids import parse_numbers, parse_sizes
from .models import ModelOptions
from .printing import note


class SpaceOptions(NamedTuple):
    q: list[str] | None
    kind: str | None
    candidates: Path | None
    loads: list[str] | None
    limits: list[float] | None
    names: str | None = None
    model: ModelOptions = ModelOptions()


@dataclass
class Inputs:
    encoding: str | None = None
    decimal: str | None = None
    worksheet: str | None = None
    # The row names of the candidates, once they have been read.
    labels: tuple[str, ...] | None = None
    paths: list[Path] = field(default_factory=list)

    def table(self, path: Path, wanted: Sequence[str] | None = None) -> Table:
        table = read_table(path, self.encoding, self.decimal, wanted, self.worksheet)
        self.paths.append(path)
        note(*table.notes)
        table.notes.clear()
        return table

    def spaces(self, options: SpaceOptions, usual_q: int | None = None) -> list[Space]:
        """One for each q, or for each guess of a model."""
        q, kind, candidates, loads, limits, names, model = options
        if any(each is not None for each in model):
            if q or kind or loads or limits or names:
                raise ValueError("--model is the whole space: leave out --q, --names and --loads.")
            runs = None if candidates is None else self.table(candidates, model.read().names)
            return [*model.models(runs)]
        kind = checks.one_of(
            "binary" if kind is None else kind, "--space", ("binary", "ternary", "weight-classes")
        )
        given: Sequence[str] | None = None if names is None else names.split(",")
        if candidates is not None:
            if q or loads or limits or kind != "binary":
                raise ValueError(
                    "--candidates is the whole space: leave out --q, --space and --loads."
                )
            table = self.table(candidates)
            self.labels = table.row_names
            kept = without_remarks(table)
            note(*table.notes)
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

    def space(self, options: SpaceOptions, usual_q: int | None = None) -> Space:
        first, *more = self.spaces(options, usual_q)
        if more:
            raise ValueError("this command takes one value of --q, and one --theta.")
        return first

    def planned(self, options: SpaceOptions, done: Path | None) -> tuple[list[Space], Entry | None]:
        """The models of a plan and its earlier runs. Their file may know the space."""
        q, kind, candidates, loads, _, names, model = options
        if done is None or q or kind or candidates or loads or names or model.text or model.factors:
            models = self.spaces(options)
            if models[1:] and not isinstance(models[0], Model):
                raise ValueError("this command takes one value of --q.")
            return models, None if done is None else self.entry(done, models[0])
        entry = self.entry(done, None)
        if isinstance(saved := entry.origin.space, Model) and model.guesses:
            return [saved.guessing(theta or {}) for theta in model.thetas], entry
        if saved is None and not entry.origin.is_lost:
            raise ValueError(f"{done} does not know its space: give --q, --candidates or --model.")
        return list(entry.scenarios[1]) or [self.space_for(entry, options)], entry

    def space_for(self, entry: Entry, options: SpaceOptions) -> Space:
        """The space that the options name, or else the one that a saved design knows."""
        q, kind, candidates, loads, limits, _, model = options
        saved = entry.origin.space
        if isinstance(saved, Model) and model.guesses and not (model.text or model.factors):
            return saved.guessing(model.thetas[0] or {})
        if not (q or kind or candidates or loads or any(model)):
            if entry.origin.is_lost:
                raise ValueError(
                    "the file does not hold its whole space, which was too large to store or has "
                    "lost rows: give --candidates, or the other options that made the space."
                )
            if saved is not None and not limits:
                return saved
            if isinstance(saved, Cube) and limits and len(saved.limits) == len(limits):
                return binary(
                    saved.q, (saved.store.constraints.matrix, limits), names=saved.basis.names
                )
        return self.space(options, entry.design.q)

    def design(self, path: Path | None, space: Space | None) -> Design | None:
        return None if path is None else self.entry(path, space).design

    def entry(self, path: Path, space: Space | None) -> Entry:
        notes: list[str] = []
        entries = load_entries(path, self.encoding, self.decimal, notes, space, self.worksheet)
        note(*notes)
        self.paths.append(path)
        if len(entries) != 1:
            raise ValueError(f"{path} holds {len(entries)} designs: give a file with one.")
        return entries[0]

    def masses(self, path: Path | None) -> np.ndarray | None:
        if path is None:
            return None
        values = self.table(path).numbers()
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
            row[labels.matching(own, names, len(row), "--loads", "the objects")]
            for row, own in named
        ]
        return (rows, limits) if rows else None, names

    def _loads(self, text: str) -> list[tuple[np.ndarray, Sequence[str] | None]]:
        if not re.search(r"[a-df-zA-DF-Z/\\]|^-$", text) and not Path(text).is_file():
            return [(np.array(parse_numbers([text], "--loads", default_step=1)), None)]
        notes: list[str] = []
        rows, names = read_loads(self.table(Path(text)), notes)
        note(*notes)
        return [(row, names) for row in rows]
