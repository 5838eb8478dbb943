"""The results of Bose and Mukerjee as functions."""

from ..constructions.block_designs import d1, d2, d3
from ..constructions.hadamard import hadamard
from ..designs.paper_measures import example_1, p_ev1, p_ev2, p_odd, t0, t1, t2, xi
from .paper_tables import tables
from .results import inverse_information, theorem_1

__all__ = [
    "d1", "d2", "d3", "example_1", "hadamard", "inverse_information", "p_ev1", "p_ev2", "p_odd",
    "t0", "t1", "t2", "tables", "theorem_1", "xi",
]  # fmt: skip
