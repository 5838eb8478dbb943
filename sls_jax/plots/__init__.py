"""Plots of designs, plans and fits.

Each function draws on `ax`, or on a new figure, and returns the figure. They need the plot extra,
which installs matplotlib.
"""

from .designs import efficiency, masses, psi, scenarios
from .fits import fit, residuals
from .plans import run_sheet

__all__ = ["efficiency", "fit", "masses", "psi", "residuals", "run_sheet", "scenarios"]
