"""The results of Bose and Mukerjee as functions."""

from ..theorems import inverse_information, p_ev1, p_ev2, p_odd, t0, t1, t2, theorem_1, xi
from .blocks import d1, d2, d3, example_1
from .matrices import hadamard
from .paper_tables import tables

__all__ = [
    "d1", "d2", "d3", "example_1", "hadamard", "inverse_information", "p_ev1", "p_ev2", "p_odd",
    "t0", "t1", "t2", "tables", "theorem_1", "xi",
]  # fmt: skip
