"""A design as a plain dictionary, in any of its forms."""

import math
from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..designs.cube import OnCube
from ..designs.design import Design, Labels, read_only
from ..designs.kinds import KindDesign
from ..designs.symmetric import SymmetricDesign
from ..solvers.dense import ALWAYS_LISTED
from ..spaces.interface import Origin, Record

# The most entries of points that one file lists; it must stay small enough to be read back.
MAX_ENTRIES = 25_000_000


def design_record(design: Design, listed: bool = False) -> Record:
    record: Record = {"q": design.q}
    if design.labels.names is not None:
        record["names"] = list(design.labels.names)
    if is_even(design) and not listed and (law := design.law()):
        ones, totals = law
        return record | {"ones": ones.tolist(), "totals": totals.tolist()}
    if isinstance(design, KindDesign) and not listed:
        parts = {"kinds": design.kinds + 1, "counts": design.counts, "totals": design.totals}
        return record | {name: part.tolist() for name, part in parts.items()}
    require_listable(design.length * design.q)
    if design.settings is not None:
        record["settings"] = design.settings.tolist()
    if design.labels.factor_names is not None:
        record["factors"] = list(design.labels.factor_names)
    if design.labels.levels:
        record["levels"] = {name: list(each) for name, each in design.labels.levels.items()}
    return record | {"points": compact(design.points), "weights": design.weights.tolist()}


def compact(points: np.ndarray) -> list[object]:
    whole = np.abs(points).max() < 2**53 and (points == np.rint(points)).all()
    return list((points.astype(np.int64) if whole else points).tolist())


def require_listable(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"these designs have too many points to save (the limit is {MAX_ENTRIES:,} entries): "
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
    factors = checks.column_names(factors, np.asarray(settings)[0].size) if factors else None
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
    return Design(points, weights).labelled(labels)


def _read_classes(record: Record) -> Design:
    q = checks.whole_number(record["q"], "q", most=10**7)
    ones = np.array([checks.whole_number(j, "ones", most=q) for j in record["ones"]])
    totals = checks.masses(record["totals"], "totals", len(ones)).astype(np.float64)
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
    totals = checks.masses(record["totals"], "totals", len(counts)).astype(np.float64)
    fit = counts.shape[1] == len(sizes) and (counts == np.clip(np.rint(counts), 0, sizes)).all()
    if not (fit and sizes.all() and counts.any(1).all() and math.isclose(totals.sum(), 1)):
        raise ValueError("totals must sum to 1, and each have a count for every kind of object.")
    return KindDesign(kinds, counts, totals, Labels(_names(record, len(kinds))))


def _names(record: Record, q: int) -> Sequence[str] | None:
    return checks.column_names(record["names"], q) if record.get("names") else None


def is_even(design: Design) -> bool:
    """Whether to write class totals. Masses that are only nearly even are listed if they can be."""
    if isinstance(design, SymmetricDesign):
        return not isinstance(design, OnCube) or design.length > ALWAYS_LISTED
    return design.length * design.q > MAX_ENTRIES and design.class_masses is not None
