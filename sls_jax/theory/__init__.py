"""The results of the paper by Bose and Mukerjee, as functions.

The paper is "Optimal Design Measures under Asymmetric Errors, with Application to Binary Design
Points". Here are its optimal measures on the binary cube, the thresholds of t up to which they are
optimal, the block designs that match them on few points, and its tables.
"""

from ..constructions.block_designs import d1, d2, d3
from ..constructions.hadamard import hadamard
from ..designs.paper_measures import example_1, p_ev1, p_ev2, p_odd, t0, t1, t2, xi
from .paper_tables import tables
from .results import inverse_information, theorem_1

__all__ = [
    "d1", "d2", "d3", "example_1", "hadamard", "inverse_information", "p_ev1", "p_ev2", "p_odd",
    "t0", "t1", "t2", "tables", "theorem_1", "xi",
]  # fmt: skip
