"""The records of a design and of the problem that it was made for.

The record of a design has one of three forms:

- "points" and "weights" list it point by point.
- "ones" and "totals" give the total weight of each *weight class*, which is the set of all binary
  points with that many ones.
- "kinds", "counts" and "totals" give the total weight of each *orbit*. The objects fall into groups
  of exchangeable ones, and "kinds" has the group of each object, numbered from 1. An orbit is the
  set of all points with the same count in each group.

The record of a problem holds what an `Origin` does: the space, the criterion, and any prior runs.
The *entries* of some points are the numbers in their matrix: q for each point, if there are q
parameters.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...base import checks
from ...criteria.custom import UnsavedCustomCriterion
from ...criteria.determinant import SubsetCriterion, subset
from ...criteria.interface import Criterion
from ...criteria.named import NAMED_CRITERIA
from ...criteria.variance import linear
from ...designs.design import Design, Labels, read_only
from ...designs.orbits import OrbitDesign, SymmetricDesign
from ...designs.prior_runs import PriorRuns
from ...formulas.factors import Factor, factor_of, interval
from ...formulas.formula import ParsedModel, checked_guess
from ...problems.prior_runs import checked_share
from ...solvers.dense import ALWAYS_LISTED
from ...spaces.candidates import Candidates
from ...spaces.cube import binary, ternary
from ...spaces.interface import Origin, Record, Space
from ...spaces.model import Model, build_model
from ...spaces.regression import Regression, checked_settings

# The most entries of points that one file lists; it must stay small enough to be read back.
MAX_LISTED_ENTRIES = 25_000_000
# The most entries of candidates that a file carries: about 40 MB of JSON.
MAX_CANDIDATE_ENTRIES = 2_000_000
# The record of a problem whose space is lost. It reads as candidates whose points were left out.
UNKNOWN_PROBLEM_RECORD = {"space": {"kind": "candidates"}}


# Designs.


def design_record(design: Design, list_points: bool = False) -> Record:
    """The record of a design, in the form that suits it, or point by point if `list_points`.

    Raises:
        ValueError: If the points are to be listed, and are too many.
    """
    record: Record = {"q": design.q}
    if design.labels.names is not None:
        record["names"] = list(design.labels.names)
    if is_saved_as_class_totals(design) and not list_points:
        distribution = design.class_distribution()
        if distribution:
            ones, totals = distribution
            return record | {"ones": ones.tolist(), "totals": totals.tolist()}
    if is_saved_as_orbits(design) and not list_points:
        orbits = design.on_orbits
        if orbits:
            return record | {
                "kinds": (orbits.groups + 1).tolist(),
                "counts": orbits.counts.tolist(),
                "totals": orbits.totals.tolist(),
            }
    require_listable(design.length * design.q)
    if design.settings is not None:
        record["settings"] = design.settings.tolist()
    if design.labels.factor_names is not None:
        record["factors"] = list(design.labels.factor_names)
    if design.labels.levels:
        record["levels"] = {name: list(levels) for name, levels in design.labels.levels.items()}
    return record | {"points": array_as_list(design.points), "weights": design.weights.tolist()}


def is_saved_as_class_totals(design: Design) -> bool:
    """Whether the design's record has a total for each weight class, in place of the points.

    That is so for a design that is held as such totals, unless it comes from a solver that lists
    the cube (its `lattice`) and has few points. Any other design is listed, unless it is too large
    for that and its masses are nearly equal within each class.
    """
    if design.is_on_weight_classes:
        return design.lattice is None or design.length > ALWAYS_LISTED
    return design.length * design.q > MAX_LISTED_ENTRIES and design.class_masses is not None


def is_saved_as_orbits(design: Design) -> bool:
    """Whether the design's record has the groups, and the counts and the total of each orbit."""
    return design.on_orbits is not None and not design.is_on_weight_classes


def require_listable(entries: int) -> None:
    """Refuse to list points that have more entries in all than a file may hold."""
    if entries > MAX_LISTED_ENTRIES:
        raise ValueError(
            f"these designs have too many points to save (the limit is {MAX_LISTED_ENTRIES:,} "
            "entries): reduce their support first (--reduce), or use Newton's method."
        )


def array_as_list(array: np.ndarray) -> list[object]:
    """The array as nested lists, which hold integers if every entry is a whole number."""
    is_whole = np.abs(array).max() < 2**53 and (array == np.rint(array)).all()
    if is_whole:
        array = array.astype(np.int64)
    return list(array.tolist())


def read_design(record: Record, origin: Origin) -> Design:
    """The design of a record in any of the three forms. `origin` is the problem it was made for."""
    if "ones" in record:
        return _read_class_totals(record)
    if "kinds" in record:
        return _read_orbit_totals(record)
    return _read_listed_design(record, origin.space)


def _read_listed_design(record: Record, space: Space | None) -> Design:
    """The design of a record with "points", which have equal weights unless it gives others."""
    points = checks.finite_array(record["points"], "points", ndim=2)
    settings = record.get("settings")
    factor_names = None
    if settings is not None:
        settings = read_only(checks.finite_array(settings, "settings"))
        if settings.shape[:1] != (len(points),):
            raise ValueError("settings must have one row for each point.")
        if record.get("factors"):
            factor_names = checks.checked_column_names(record["factors"], settings[0].size)
    labels = Labels(
        names=_read_names(record, points.shape[1]),
        settings=settings,
        factor_names=factor_names,
        space=space,
        levels=record.get("levels"),
        log=record.get("log"),
    )
    if any(len(column) != len(points) for column in (labels.log or {}).values()):
        raise ValueError("each column of the log must have an entry for each point.")
    for name, levels in (labels.levels or {}).items():
        settings_matrix = np.reshape(np.asarray(settings), (len(points), -1))
        level_indices = settings_matrix[:, list(factor_names or ()).index(name)]
        if not np.isin(level_indices, range(len(levels))).all():
            raise ValueError(f'a setting of "{name}" is not the place of one of its levels.')
    weights = record.get("weights", np.ones(len(points)))
    return Design(points, weights).with_labels(labels)


def _read_class_totals(record: Record) -> Design:
    """The design of a record with "ones"."""
    q = checks.whole_number(record["q"], "q", maximum=10**7)
    ones = np.array([checks.whole_number(count, "ones", maximum=q) for count in record["ones"]])
    totals = checks.checked_masses(record["totals"], "totals", len(ones)).astype(np.float64)
    if len(set(ones.tolist())) < len(ones) or not math.isclose(totals.sum(), 1):
        raise ValueError("totals must sum to 1, with one for each number of ones.")
    return SymmetricDesign(q, ones, totals, Labels(_read_names(record, q)))


def _read_orbit_totals(record: Record) -> Design:
    """The design of a record with "kinds"."""
    q = len(record["kinds"])
    group_numbers = [checks.whole_number(number, "kinds", maximum=q) for number in record["kinds"]]
    groups = np.array(group_numbers) - 1
    group_sizes = np.bincount(groups)
    counts = checks.finite_array(record["counts"], "counts", ndim=2)
    totals = checks.checked_masses(record["totals"], "totals", len(counts)).astype(np.float64)
    is_valid = (
        counts.shape[1] == len(group_sizes)
        and (counts == np.clip(np.rint(counts), 0, group_sizes)).all()
        and group_sizes.all()
        and counts.any(1).all()  # The binary cube has no point of zeros alone.
        and math.isclose(totals.sum(), 1)
    )
    if not is_valid:
        raise ValueError("totals must sum to 1, and each have a count for every kind of object.")
    return OrbitDesign(groups, counts, totals, Labels(_read_names(record, q)))


def _read_names(record: Record, q: int) -> Sequence[str] | None:
    """The names of a design's q columns, or None if its record has none."""
    return checks.checked_column_names(record["names"], q) if record.get("names") else None


# Problems.


def problem_record(origin: Origin, max_entries: int = MAX_CANDIDATE_ENTRIES) -> Record:
    """The record of a problem. Candidates with more than `max_entries` entries are left out."""
    space, criterion, prior_runs, _ = origin
    if space is None:
        return {} if criterion is None else {"criterion": criterion.name}
    record: Record = {"space": _space_record(space, max_entries)}
    if criterion is not None:
        record["criterion"] = criterion.name
        combinations = criterion.combinations(space.basis)
        if combinations is not None:
            record["K"] = array_as_list(combinations)
    if prior_runs is not None:
        record["done"] = design_record(space.align_design(prior_runs.design))
        record["share"] = prior_runs.share
    return record


def _space_record(space: Space, max_entries: int) -> Record:
    # The space fills in "kind", which is entered here so that it comes first in the file.
    record: Record = {"kind": None, "q": space.q}
    if space.basis.names is not None:
        record["names"] = list(space.basis.names)
    record |= space.record(max_entries)
    return {
        key: array_as_list(value) if isinstance(value, np.ndarray) else value
        for key, value in record.items()
    }


def read_problem(record: Record) -> Origin:
    """The space, the criterion and the prior runs of a problem, as far as its record holds them."""
    space = _read_space(record["space"]) if "space" in record else None
    return _read_problem_on(space, record)


def read_model_of_problem(record: Record) -> Model | None:
    """The model of a problem's record.

    It is None if the space is not a model, or if its allowed runs were too many for the file.
    """
    is_model = _space_kind(record["space"]) == "model"
    model = _read_complete_model(record["space"]) if is_model else None
    _read_problem_on(model, record)  # This refuses a record that is damaged elsewhere.
    return model


def read_model(record: Record) -> Model:
    """The model of a space's record. Its text passes the same checks as one that a user types."""
    guess = checked_guess(record.get("theta"))
    factors = [_read_factor(factor) for factor in record["factors"]]
    allowed_runs = None
    if "runs" in record:
        allowed_runs = checks.finite_array(record["runs"], "the allowed runs", ndim=2)
        if allowed_runs.shape[1] != len(factors):
            raise ValueError("the allowed runs must have a column for each factor.")
    return build_model(ParsedModel(record["text"], list(guess)), factors, guess, allowed_runs)


def _read_factor(record: Record) -> Factor:
    name = str(record["name"])
    if "interval" in record:
        return factor_of(name, interval(*record["interval"]))
    return factor_of(name, record["levels"])


def _read_complete_model(record: Record) -> Model | None:
    """The model, or None if its allowed runs were too many for the file to hold."""
    if "runs" in record and record["runs"] is None:
        return None
    return read_model(record)


def _read_problem_on(space: Space | None, record: Record) -> Origin:
    """The criterion and the prior runs of a problem's record, whose space is read already."""
    criterion = _read_criterion(record)
    prior_runs = None
    if criterion is not None and "done" in record:
        prior_design = read_design(record["done"], Origin(space))
        if space is not None:
            # A file cannot hold a regression's mean function, so its gradients at the prior runs
            # could not be computed again.
            space.remember_gradients(prior_design)
        share = checks.real_number(record["share"], "share")
        prior_runs = PriorRuns.of(prior_design, checked_share(share))
    is_space_missing = space is None and "space" in record
    return Origin(space, criterion, prior_runs, is_space_missing)


def _read_criterion(record: Record) -> Criterion | None:
    """The criterion of a problem's record, or None if the record does not determine one."""
    name = record.get("criterion", "")
    if name == SubsetCriterion.name:
        # The criterion is for the combinations K'theta, so each column of K is the unit vector of
        # one parameter of the subset.
        combinations = checks.finite_array(record["K"], "K", ndim=2)
        return subset(combinations.argmax(0).tolist())
    if name == UnsavedCustomCriterion.name:
        return UnsavedCustomCriterion()
    if "K" in record:
        return linear(record["K"])
    return NAMED_CRITERIA.get(name)


def _space_kind(record: Record) -> str:
    """The entry "kind" of a space's record, which says what type of space it is."""
    return checks.one_of(record["kind"], "space", ("binary", "ternary", "candidates", "model"))


def _read_space(record: Record) -> Space | None:
    """The space of a record, or None if its candidates were too many for the file to hold."""
    kind = _space_kind(record)
    if kind == "model":
        return _read_complete_model(record)
    names = record.get("names")
    if kind == "ternary":
        return ternary(record["q"], names=names)
    if kind == "binary":
        limits = (record["loads"], record["limits"]) if "loads" in record else None
        return binary(record["q"], limits, names=names)
    if "points" not in record:
        return None
    points = checks.finite_array(record["points"], "the candidates", ndim=2)
    if "settings" not in record:
        return Candidates(points, names)
    settings = checked_settings(record["settings"], "the grid")
    if len(settings) != len(points):
        raise ValueError("the grid must have one row for each candidate.")
    return Regression(points, names, settings, record["factors"])
