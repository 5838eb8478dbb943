"""A design as a plain dictionary, in any of its forms."""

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
from ...formulas.factors import factor_of, interval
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


def design_record(design: Design, listed: bool = False) -> Record:
    record: Record = {"q": design.q}
    if design.labels.names is not None:
        record["names"] = list(design.labels.names)
    if is_saved_as_class_totals(design) and not listed and (law := design.class_distribution()):
        ones, totals = law
        return record | {"ones": ones.tolist(), "totals": totals.tolist()}
    if is_saved_as_orbits(design) and not listed and (orbits := design.on_orbits):
        parts = {"kinds": orbits.groups + 1, "counts": orbits.counts, "totals": orbits.totals}
        return record | {name: part.tolist() for name, part in parts.items()}
    require_listable(design.length * design.q)
    if design.settings is not None:
        record["settings"] = design.settings.tolist()
    if design.labels.factor_names is not None:
        record["factors"] = list(design.labels.factor_names)
    if design.labels.levels:
        record["levels"] = {name: list(each) for name, each in design.labels.levels.items()}
    return record | {"points": array_as_list(design.points), "weights": design.weights.tolist()}


def array_as_list(points: np.ndarray) -> list[object]:
    whole = np.abs(points).max() < 2**53 and (points == np.rint(points)).all()
    return list((points.astype(np.int64) if whole else points).tolist())


def require_listable(entries: int) -> None:
    if entries > MAX_LISTED_ENTRIES:
        raise ValueError(
            "these designs have too many points to save (the limit "
            f"is {MAX_LISTED_ENTRIES:,} entries): "
            "reduce their support first (--reduce), or use Newton's method."
        )


def read_design(record: Record, origin: Origin) -> Design:
    if "ones" in record:
        return _read_classes(record)
    if "kinds" in record:
        return _read_kinds(record)
    points = checks.finite_array(record["points"], "points", ndim=2)
    settings = record.get("settings")
    if settings is not None:
        settings = read_only(checks.finite_array(settings, "settings"))
        if settings.shape[:1] != (len(points),):
            raise ValueError("settings must have one row for each point.")
    weights = record.get("weights", np.ones(len(points)))
    factors = record.get("factors") if settings is not None else None
    factors = (
        checks.checked_column_names(factors, np.asarray(settings)[0].size) if factors else None
    )
    labels = Labels(
        _names(record, points.shape[1]),
        settings,
        factors,
        origin.space,
        record.get("levels"),
        record.get("log"),
    )
    if any(len(column) != len(points) for column in (labels.log or {}).values()):
        raise ValueError("each column of the log must have an entry for each point.")
    for name, levels in (labels.levels or {}).items():
        codes = np.reshape(np.asarray(settings), (len(points), -1))[
            :, list(factors or ()).index(name)
        ]
        if not np.isin(codes, range(len(levels))).all():
            raise ValueError(f'a setting of "{name}" is not the place of one of its levels.')
    return Design(points, weights).with_labels(labels)


def _read_classes(record: Record) -> Design:
    q = checks.whole_number(record["q"], "q", most=10**7)
    ones = np.array([checks.whole_number(j, "ones", most=q) for j in record["ones"]])
    totals = checks.checked_masses(record["totals"], "totals", len(ones)).astype(np.float64)
    if len(set(ones.tolist())) < len(ones) or not math.isclose(totals.sum(), 1):
        raise ValueError("totals must sum to 1, with one for each number of ones.")
    return SymmetricDesign(q, ones, totals, Labels(_names(record, q)))


def _read_kinds(record: Record) -> Design:
    kinds = (
        np.array(
            [checks.whole_number(k, "kinds", most=len(record["kinds"])) for k in record["kinds"]]
        )
        - 1
    )
    sizes, counts = np.bincount(kinds), checks.finite_array(record["counts"], "counts", ndim=2)
    totals = checks.checked_masses(record["totals"], "totals", len(counts)).astype(np.float64)
    fit = counts.shape[1] == len(sizes) and (counts == np.clip(np.rint(counts), 0, sizes)).all()
    if not (fit and sizes.all() and counts.any(1).all() and math.isclose(totals.sum(), 1)):
        raise ValueError("totals must sum to 1, and each have a count for every kind of object.")
    return OrbitDesign(kinds, counts, totals, Labels(_names(record, len(kinds))))


def _names(record: Record, q: int) -> Sequence[str] | None:
    return checks.checked_column_names(record["names"], q) if record.get("names") else None


def is_saved_as_class_totals(design: Design) -> bool:
    """Whether to write class totals. Masses that are only nearly even are listed if they can be."""
    if design.is_on_weight_classes:
        return design.lattice is None or design.length > ALWAYS_LISTED
    return design.length * design.q > MAX_LISTED_ENTRIES and design.class_masses is not None


def is_saved_as_orbits(design: Design) -> bool:
    """Whether to write the groups, and the counts and the total of each orbit."""
    return design.on_orbits is not None and not design.is_on_weight_classes


# The most entries of candidates that a file carries: about 40 MB of JSON.
MAX_CANDIDATE_ENTRIES = 2_000_000
# The record of a problem whose space is not to be had.
UNKNOWN_PROBLEM_RECORD = {"space": {"kind": "candidates"}}


def problem_record(origin: Origin, most: int = MAX_CANDIDATE_ENTRIES) -> Record:
    space, criterion, prior_runs, _ = origin
    if space is None:
        return {} if criterion is None else {"criterion": criterion.name}
    names = {} if space.basis.names is None else {"names": list(space.basis.names)}
    parts = {"kind": None, "q": space.q} | names | space.record(most)
    record: Record = {
        "space": {k: array_as_list(x) if isinstance(x, np.ndarray) else x for k, x in parts.items()}
    }
    if criterion is not None:
        targets = criterion.combinations(space.basis)
        record |= {"criterion": criterion.name} | (
            {} if targets is None else {"K": array_as_list(targets)}
        )
    if prior_runs is not None:
        record |= {
            "done": design_record(space.align_design(prior_runs.design)),
            "share": prior_runs.share,
        }
    return record


def read_problem(record: Record) -> Origin:
    space = _read_space(record["space"]) if "space" in record else None
    return _read_problem_on(space, record)


def read_model_of_problem(record: Record) -> Model | None:
    """The model of a problem's record, or None if it has another space or lacks its runs."""
    is_model = _space_kind(record["space"]) == "model"
    model = _read_complete_model(record["space"]) if is_model else None
    _read_problem_on(model, record)  # It refuses a record that is damaged elsewhere.
    return model


def _read_problem_on(space: Space | None, record: Record) -> Origin:
    """The criterion and the prior runs of a problem's record, whose space is read already."""
    criterion = _read_criterion(record)
    prior_runs = None
    if criterion is not None and "done" in record:
        done = read_design(record["done"], Origin(space))
        if space is not None:
            space.remember_gradients(done)
        share = checks.real_number(record["share"], "share")
        prior_runs = PriorRuns.of(done, checked_share(share))
    return Origin(space, criterion, prior_runs, space is None and "space" in record)


def _read_criterion(record: Record) -> Criterion | None:
    name = record.get("criterion", "")
    if name == SubsetCriterion.name:
        return subset(checks.finite_array(record["K"], "K", ndim=2).argmax(0).tolist())
    if name == UnsavedCustomCriterion.name:
        return UnsavedCustomCriterion()
    return linear(record["K"]) if "K" in record else NAMED_CRITERIA.get(name)


def read_model(record: Record) -> Model:
    """Its text is checked as any other is."""
    guess = checked_guess(record.get("theta"))
    factors = [
        factor_of(str(x["name"]), interval(*x["interval"]) if "interval" in x else x["levels"])
        for x in record["factors"]
    ]
    runs = checks.finite_array(record["runs"], "the allowed runs", 2) if "runs" in record else None
    if runs is not None and runs.shape[1] != len(factors):
        raise ValueError("the allowed runs must have a column for each factor.")
    return build_model(ParsedModel(record["text"], list(guess)), factors, guess, runs)


def _read_complete_model(record: Record) -> Model | None:
    """The model, or None if its allowed runs were too many for the file to hold."""
    return None if record.get("runs", ()) is None else read_model(record)


def _space_kind(record: Record) -> str:
    return checks.one_of(record["kind"], "space", ("binary", "ternary", "candidates", "model"))


def _read_space(record: Record) -> Space | None:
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
