"""How a user asks for a problem to be solved: the methods, the tolerance and the other options."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..base import checks
from ..base.algebra import EPSILON, Array, Scalar
from ..base.atomic import PathLike
from ..base.hardware import scan_devices
from ..certificates.interface import OptimalityGap


class Method(NamedTuple):
    """What is known of a method before its solver is imported. `route` makes the solver.

    Attributes:
        name: What a user gives as `method`.
        max_iter: The default limit on the steps for each t.
        own_options: The options that only this method takes.
        uses_jax: Whether it keeps its masses in JAX, and so needs float64 to be enabled there
            throughout. The other methods may still compile their scans and local searches.
        stores_all_masses: Whether its designs have a mass for every point of the space. The command
            then checks, before any work, that a file could hold them.
        uses_relaxation: Whether it bounds the optimum by a convex relaxation, in place of a scan of
            every point.
    """

    name: str
    max_iter: int
    own_options: tuple[str, ...] = ()
    uses_jax: bool = False
    stores_all_masses: bool = False
    uses_relaxation: bool = False

    @property
    def is_sharded(self) -> bool:
        """Whether it spreads its work over the devices of all processes."""
        return "shard" in self.own_options


METHODS = {
    method.name: method
    for method in (
        Method(
            "multiplicative",
            max_iter=100_000,
            own_options=("dtype", "shard", "accelerate"),
            uses_jax=True,
            stores_all_masses=True,
        ),
        Method("newton", max_iter=200),
        Method(
            "optax",
            max_iter=5_000,
            own_options=("optimizer",),
            uses_jax=True,
            stores_all_masses=True,
        ),
        Method("search", max_iter=100_000, uses_relaxation=True),
        Method("closed-form", max_iter=0),
    )
}


def default_tol(uses_relaxation: bool, noise: float = 0.0) -> float:
    """The relative gap that is aimed at if the user gives none.

    A relaxation's upper bound lies a little above the optimum, so its gap never closes. `noise` is
    the relative rounding error in phi, which a search of intervals cannot get below.
    """
    if uses_relaxation:
        return 5e-3
    return float(np.clip(8 * noise, 1e-10, 1e-6))


class Tolerance(NamedTuple):
    """The rule for stopping: gap <= absolute + relative * bound. One of the two terms is zero.

    The gap is how far the optimum can exceed a design's value. The bound is the mean of the
    sensitivity function psi under the design, which is q for D.
    """

    absolute: np.floating
    relative: np.floating

    def limit(self, bound: Scalar) -> Array:
        """The largest gap that is allowed, for a design with this bound on psi."""
        return self.absolute + self.relative * bound

    def relative_limit(self, bound: Scalar) -> float:
        """The largest gap that is allowed, as a fraction of the bound."""
        return float(self.limit(bound) / bound)

    def is_met_by(self, optimality: OptimalityGap) -> bool:
        """Whether a gap is small enough. One that rounds to zero counts as one rounding error."""
        if optimality.singular:
            return False
        return bool(max(optimality.gap, EPSILON * optimality.bound) <= self.limit(optimality.bound))


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of `solve`, `sweep`, `maximin` and `bayesian`, checked as they are made.

    `sweep` says what each one means.
    """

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
        self._require_options_of_method()
        scan_devices(self.device)  # A device that is not there is an error, even if it is unused.

    @property
    def precision(self) -> np.dtype:
        """The type in which the multiplicative method stores its masses."""
        try:
            name: object = np.dtype(self.dtype).name
        except (TypeError, ValueError):
            name = self.dtype
        return np.dtype(checks.one_of(name, "dtype", ("float64", "float32")))

    @property
    def is_collective(self) -> bool:
        """Whether several processes, if there are several, work together on one answer."""
        return is_collective(self.method, self.accelerate, self.checkpoint)

    def tolerance(self, uses_relaxation: bool, noise: float = 0.0) -> Tolerance:
        """The rule for stopping. The arguments decide its default, as in `default_tol`."""
        if self.delta is not None:
            return Tolerance(absolute=np.float64(self.delta), relative=np.float64(0))
        tol = default_tol(uses_relaxation, noise) if self.tol is None else self.tol
        return Tolerance(absolute=np.float64(0), relative=np.float64(tol))

    def _require_options_of_method(self) -> None:
        """Refuse an option that belongs to another method, since it would have no effect."""
        allowed = METHODS[self.method].own_options if self.method in METHODS else ()
        for option, shown, is_set in (
            ("optimizer", "optimizer", self.optimizer is not None),
            ("dtype", 'dtype="float32"', self.precision == np.float32),
            ("shard", "shard", self.shard != "auto"),
            ("accelerate", "accelerate", self.accelerate),
        ):
            if is_set and option not in allowed:
                owner = next(name for name in METHODS if option in METHODS[name].own_options)
                raise ValueError(f'{shown} applies to method="{owner}" only: choose that method.')


def is_collective(method: object, accelerate: object, checkpoint: object) -> bool:
    """Whether these options make several processes work together, and not each by itself.

    The values may be unchecked, since the processes must know this in order to fail together.
    They work together in the multiplicative method, and whenever they write one checkpoint.
    """
    is_sharded = str(method) in METHODS and METHODS[str(method)].is_sharded
    return is_sharded or str(accelerate) == "True" or checkpoint is not None
