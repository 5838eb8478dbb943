"""A finished design of any form as the arrays that a checkpoint stores, and back."""

from dataclasses import replace

import numpy as np

from ..designs.cube import CubeDesign, EvenCubeDesign
from ..designs.design import Design
from ..designs.kinds import KindDesign
from ..designs.symmetric import SymmetricDesign
from ..kernels.lattice import Lattice
from ..kernels.masses import Masses
from ..spaces.interface import labels_of, spread_design
from .method import Saved
from .problem import Problem


def packed(problem: Problem, design: Design) -> Saved:
    if isinstance(design, SymmetricDesign):
        return {"classes": design.classes, "totals": design.totals}
    if isinstance(design, KindDesign):
        return {"kinds": design.kinds, "counts": design.counts, "totals": design.totals}
    if isinstance(design, CubeDesign):
        masses = design.masses
        return (masses if masses.shared else masses.own_share(design.lattice.extent)).entries()
    if problem.method == "search":  # Its many points take 64 times less room as bits.
        return {"bits": np.packbits(design.points > 0, axis=1), "weights": design.weights}
    settings = {} if design.settings is None else {"settings": design.settings}
    return {"points": design.points, "weights": design.weights, **settings}


def unpacked(problem: Problem, saved: Saved) -> Design:
    space = problem.home
    labels = labels_of(space, saved.get("settings"))
    if "points" in saved:
        return Design(saved["points"], saved["weights"]).labelled(labels)
    if "bits" in saved:
        points = np.unpackbits(saved["bits"], axis=1, count=space.q)
        return Design(points, saved["weights"]).labelled(labels)
    if "kinds" in saved:
        return KindDesign(saved["kinds"], saved["counts"], saved["totals"], labels)
    if "classes" not in saved:
        share = Masses.from_entries(saved).own_share(space.store.extent)
        blocks = {first: np.asarray(block) for first, block in share.blocks.items()}
        return spread_design(space, replace(share, blocks=blocks))
    if isinstance(problem.store, Lattice):
        return EvenCubeDesign(problem.store, saved["classes"], saved["totals"], labels)
    return SymmetricDesign(space.q, saved["classes"], saved["totals"], labels)
