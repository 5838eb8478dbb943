"""Pictures of designs. Each function draws on `ax`, or on a new figure, and returns the figure.

They need the plot extra, which installs matplotlib.
"""

from .curves import efficiency, masses, psi
from .fits import fit, residuals
from .scenarios import scenarios
from .sheets import run_sheet

__all__ = ["efficiency", "fit", "masses", "psi", "residuals", "run_sheet", "scenarios"]
