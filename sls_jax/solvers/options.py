"""The options of `solve` and `sweep` as one object that checks itself, and the list of methods."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..base import checks
from ..base.algebra import EPSILON, Array, Scalar
from ..base.atomic import PathLike
from ..base.hardware import scan_devices
from ..certificates.interface import OptimalityGap
from ..spaces.prior_runs import PriorRunsLike


class Offer(NamedTuple):
    """A method: its class in `solvers/FOLDER/method.py`, its step limit, and its own options."""

    title: str
    max_iter: int
    options: tuple[str, ...] = ()
    uses_jax: bool = False
    # Whether its certificate is a relaxation.
    relaxes: bool = False


METHODS = {
    "multiplicative": Offer(
        "Multiplicative", 100_000, ("dtype", "shard", "accelerate"), uses_jax=True
    ),
    "newton": Offer("Newton", 200),
    "optax": Offer("Optax", 5_000, ("optimizer",), uses_jax=True),
    "search": Offer("Search", 100_000, relaxes=True),
    "closed-form": Offer("ClosedForm", 0),
}


def usual_tol(relaxes: bool, noise: float = 0.0) -> float:
    """A relaxation's ceiling lies a little above the optimum, so its gap never closes."""
    return 5e-3 if relaxes else float(np.clip(8 * noise, 1e-10, 1e-6))


class Tolerance(NamedTuple):
    """Stop when gap <= absolute + relative * bound. One of the two is zero."""

    absolute: np.floating
    relative: np.floating

    def limit(self, bound: Scalar) -> Array:
        return self.absolute + self.relative * bound

    def share(self, bound: Scalar) -> float:
        """The relative gap to aim at."""
        return float(self.limit(bound) / bound)

    def holds(self, verdict: OptimalityGap) -> bool:
        """A gap that rounds to zero proves nothing finer than the rounding."""
        gap, bound = verdict.gap, verdict.bound
        return not verdict.singular and bool(max(gap, EPSILON * bound) <= self.limit(bound))


@dataclass(frozen=True, eq=False)
class Options:
    """`sweep` says what each means."""

    method: str = "auto"
    tol: float | None = None
    delta: float | None = None
    max_iter: int | None = None
    start: ArrayLike | None = None
    optimizer: object = None
    dtype: DTypeLike = "float64"
    device: str | None = None
    shard: str = "auto"
    checkpoint: PathLike | None = None
    progress: checks.ProgressCallback | None = None
    accelerate: bool = False
    time_limit: float | None = None
    done: PriorRunsLike = None
    share: float | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.method, "method", ("auto", *METHODS))
        checks.one_of(self.shard, "shard", ("auto", "t", "cube"))
        if self.tol is not None:
            checks.positive_number(self.tol, "tol")
        if self.delta is not None:
            checks.positive_number(self.delta, "delta")
        if self.time_limit is not None:
            checks.positive_number(self.time_limit, "time_limit")
        if not isinstance(self.accelerate, bool | np.bool_):
            raise ValueError(f"accelerate must be True or False, not {self.accelerate!r}.")
        if self.accelerate and self.method == "auto":
            object.__setattr__(self, "method", "multiplicative")
        if self.max_iter is not None:
            checks.whole_number(self.max_iter, "max_iter", 0, 2**62)
        if self.progress is not None and not callable(self.progress):
            raise ValueError(
                f"progress must be a function (done, total, detail), not {self.progress!r}."
            )
        own = METHODS[self.method].options if self.method in METHODS else ()
        for option, shown, is_set in (
            ("optimizer", "optimizer", self.optimizer is not None),
            ("dtype", 'dtype="float32"', self.precision == np.float32),
            ("shard", "shard", self.shard != "auto"),
            ("accelerate", "accelerate", self.accelerate),
        ):
            if is_set and option not in own:
                owner = next(name for name, offer in METHODS.items() if option in offer.options)
                raise ValueError(f'{shown} applies to method="{owner}" only: choose that method.')
        scan_devices(self.device)  # A device that is not there is an error, even if it is unused.

    @property
    def is_joint(self) -> bool:
        return is_joint(self.method, self.accelerate, self.checkpoint)

    def tolerance(self, relaxes: bool, noise: float = 0.0) -> Tolerance:
        tol = usual_tol(relaxes, noise) if self.tol is None else self.tol
        absolute, relative = (0.0, tol) if self.delta is None else (self.delta, 0.0)
        return Tolerance(np.float64(absolute), np.float64(relative))

    @property
    def precision(self) -> np.dtype:
        try:
            name: object = np.dtype(self.dtype).name
        except (TypeError, ValueError):
            name = self.dtype
        return np.dtype(checks.one_of(name, "dtype", ("float64", "float32")))


def is_joint(method: object, accelerate: object, checkpoint: object) -> bool:
    """Whether several processes work together, or each by itself. The values may be unchecked."""
    spreading = [name for name, offer in METHODS.items() if "shard" in offer.options]
    return str(method) in spreading or str(accelerate) == "True" or checkpoint is not None


# The criteria that have a formula.
CLOSED_FORM_CRITERIA = ("D", "A")
