"""Certified optimal designs for second-order least squares. These are all the public names."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Each name is imported on first use, so that `sls-jax --help` does not wait for JAX.
_HOMES = {
    "spaces.cube": ("binary", "ternary"),
    "spaces.classes": ("weight_classes",),
    "spaces.candidates": ("candidates",),
    "spaces.regression": ("regression",),
    "criteria": ("linear",),
    "designs": ("Design",),
    "objective": ("information", "phi", "psi"),
    "gradients": ("check_gradients",),
    "solutions": ("ConvergenceWarning", "Interrupted", "Solution"),
    "solvers.api": ("solve", "sweep"),
    "assessment": ("certify", "efficiency"),
    "theory.reduction": ("reduce_support",),
    "experiment.plans": ("plan",),
    "experiment.asymmetry": ("estimate_t", "t_from_shape"),
    "experiment.fitting": ("fit",),
    "files.results": ("load", "save"),
}
_MODULES = ("plots", "theory")
__all__ = [
    "ConvergenceWarning", "Design", "Interrupted", "Solution", "binary", "candidates", "certify",
    "check_gradients", "efficiency", "estimate_t", "fit", "information", "linear", "load", "phi",
    "plan", "plots", "psi", "reduce_support", "regression", "save", "solve", "sweep",
    "t_from_shape", "ternary", "theory", "weight_classes",
]  # fmt: skip

if TYPE_CHECKING:
    from . import plots, theory
    from .assessment import certify, efficiency
    from .criteria import linear
    from .designs import Design
    from .experiment.asymmetry import estimate_t, t_from_shape
    from .experiment.fitting import fit
    from .experiment.plans import plan
    from .files.results import load, save
    from .gradients import check_gradients
    from .objective import information, phi, psi
    from .solutions import ConvergenceWarning, Interrupted, Solution
    from .solvers.api import solve, sweep
    from .spaces.candidates import candidates
    from .spaces.classes import weight_classes
    from .spaces.cube import binary, ternary
    from .spaces.regression import regression
    from .theory.reduction import reduce_support
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f".{name}", __name__)
        if name == "__version__":
            return _import_module("importlib.metadata").version("sls-jax")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(_import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
