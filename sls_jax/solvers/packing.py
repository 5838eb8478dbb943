"""A finished design of any form as the arrays that a checkpoint stores, and back."""

from dataclasses import replace

import numpy as np

from ..designs.cube import DenseCubeDesign, SymmetricCubeDesign
from ..designs.design import Design
from ..designs.orbits import OrbitDesign, SymmetricDesign
from ..kernels.cube.lattice import Lattice
from ..kernels.masses import Masses
from ..spaces.interface import design_from_masses, labels_of
from .method import Saved
from .problem import Problem


def packed(problem: Problem, design: Design) -> Saved:
    if isinstance(design, SymmetricDesign):
        return {"classes": design.classes, "totals": design.totals}
    if isinstance(design, OrbitDesign):
        return {"kinds": design.groups, "counts": design.counts, "totals": design.totals}
    if isinstance(design, DenseCubeDesign):
        masses = design.masses
        return (masses if masses.shared else masses.local_shard(design.lattice.extent)).entries()
    if problem.method == "search":  # Its many points take 64 times less room as bits.
        return {"bits": np.packbits(design.points > 0, axis=1), "weights": design.weights}
    settings = {} if design.settings is None else {"settings": design.settings}
    return {"points": design.points, "weights": design.weights, **settings}


def unpacked(problem: Problem, saved: Saved) -> Design:
    space = problem.home
    labels = labels_of(space, saved.get("settings"))
    if "points" in saved:
        return Design(saved["points"], saved["weights"]).with_labels(labels)
    if "bits" in saved:
        points = np.unpackbits(saved["bits"], axis=1, count=space.q)
        return Design(points, saved["weights"]).with_labels(labels)
    if "kinds" in saved:
        return OrbitDesign(saved["kinds"], saved["counts"], saved["totals"], labels)
    if "classes" not in saved:
        share = Masses.from_entries(saved).local_shard(space.store.extent)
        blocks = {first: np.asarray(block) for first, block in share.blocks.items()}
        return design_from_masses(space, replace(share, blocks=blocks))
    if isinstance(problem.store, Lattice):
        return SymmetricCubeDesign(problem.store, saved["classes"], saved["totals"], labels)
    return SymmetricDesign(space.q, saved["classes"], saved["totals"], labels)
