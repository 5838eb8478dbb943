"""Certified optimal designs for second-order least squares. These are all the public names."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Each name is imported on first use, so that `sls-jax --help` does not wait for JAX.
_NAMES_BY_MODULE = {
    "criteria.interface": ("Criterion",),
    "criteria.variance": ("linear",),
    "criteria.determinant": ("subset",),
    "criteria.custom": ("custom",),
    "designs.design": ("Design",),
    "designs.reduction": ("reduce_support",),
    "formulas.factors": ("interval",),
    "spaces.interface": ("Space",),
    "spaces.cube": ("binary", "ternary"),
    "spaces.orbits": ("weight_classes",),
    "spaces.candidates": ("candidates",),
    "spaces.regression": ("regression",),
    "spaces.model": ("model",),
    "autodiff.traceable": ("information", "phi", "psi"),
    "autodiff.gradient_check": ("check_gradients",),
    "solvers.solutions": ("ConvergenceWarning", "Interrupted", "RobustSolution", "Solution"),
    "solvers.api": ("bayesian", "maximin", "solve", "sweep"),
    "comparison.certify": ("Certificate", "certify"),
    "comparison.efficiency": ("efficiency",),
    "plans.result": ("Plan",),
    "plans.api": ("plan",),
    "fits.result": ("Fit",),
    "fits.asymmetry": ("estimate_t", "t_from_shape"),
    "fits.api": ("fit",),
    "files.loading": ("load",),
    "files.saving": ("save",),
}
_MODULES = ("plots", "theory")
__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "Criterion",
    "Design",
    "Fit",
    "Interrupted",
    "Plan",
    "RobustSolution",
    "Solution",
    "Space",
    "bayesian",
    "binary",
    "candidates",
    "certify",
    "check_gradients",
    "custom",
    "efficiency",
    "estimate_t",
    "fit",
    "information",
    "interval",
    "linear",
    "load",
    "maximin",
    "model",
    "phi",
    "plan",
    "plots",
    "psi",
    "reduce_support",
    "regression",
    "save",
    "solve",
    "subset",
    "sweep",
    "t_from_shape",
    "ternary",
    "theory",
    "weight_classes",
]

if TYPE_CHECKING:
    from . import plots, theory
    from .autodiff.gradient_check import check_gradients
    from .autodiff.traceable import information, phi, psi
    from .comparison.certify import Certificate, certify
    from .comparison.efficiency import efficiency
    from .criteria.custom import custom
    from .criteria.determinant import subset
    from .criteria.interface import Criterion
    from .criteria.variance import linear
    from .designs.design import Design
    from .designs.reduction import reduce_support
    from .files.loading import load
    from .files.saving import save
    from .fits.api import fit
    from .fits.asymmetry import estimate_t, t_from_shape
    from .fits.result import Fit
    from .formulas.factors import interval
    from .plans.api import plan
    from .plans.result import Plan
    from .solvers.api import bayesian, maximin, solve, sweep
    from .solvers.solutions import ConvergenceWarning, Interrupted, RobustSolution, Solution
    from .spaces.candidates import candidates
    from .spaces.cube import binary, ternary
    from .spaces.interface import Space
    from .spaces.model import model
    from .spaces.orbits import weight_classes
    from .spaces.regression import regression
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f".{name}", __name__)
        if name == "__version__":
            return _import_module("importlib.metadata").version("sls-jax")
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(_import_module(f".{module}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
