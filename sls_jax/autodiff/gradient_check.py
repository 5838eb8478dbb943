"""Derivatives of phi itself, which knows nothing of psi.

phi is a function of the sums, and those are linear in the masses. Autodiff takes the two stages
apart, so the large one is compiled once, whatever the criterion and t.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import EPSILON, Array, matmul, one_blas_thread
from ..base.hardware import core_count, require_memory
from ..certificates.interface import t_too_close_to_one_error
from ..criteria import pytrees  # noqa: F401
from ..criteria.interface import Objective
from ..criteria.moments import Moments, Quadratic, information
from ..criteria.named import CriterionLike, checked_criterion
from ..kernels.interface import Kernel, masses_at_ids
from ..kernels.updates import ProportionalUpdate
from ..spaces.interface import Space, checked_space, objective_of, require_scannable


@jax.jit
def psi_weighted_sums(kernel: Kernel, masses: Array, factor: Quadratic) -> Array:
    """The multiplicative method's own step. The last sum is the mean of the factor."""
    return kernel.rescale(masses, ProportionalUpdate(factor), 0)[1]


@jax.jit
def sums_along_segment(kernel: Kernel, p: Array, end: Array, share: float) -> tuple[Array, Array]:
    """The sums at this share of the way from p to `end`, and by forward mode their rate."""
    return jax.jvp(lambda x: kernel.sums((1 - x) * p + x * end), (share,), (jnp.ones_like(share),))


@jax.jit
def reverse_mode_slopes(kernel: Kernel, p: Array, ends: list[Array], gradient: Array) -> Array:
    """By reverse mode, the slope towards each end of a function with this gradient in the sums."""
    (by_mass,) = jax.vjp(kernel.sums, p)[1](gradient)
    return jnp.stack([matmul((end - p).ravel(), by_mass.ravel()) for end in ends])


# These matrices are small, so optimising their code would take longer than running it.
@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def phi_derivatives_in_sums(
    objective: Objective, sums: Array, rates: Array, ts: Array
) -> tuple[Array, Array]:
    """For each t: by forward mode phi's slope at each rate, and by reverse mode its gradient."""

    def at(t: Array) -> tuple[Array, Array]:
        slope = jax.linearize(lambda x: objective.evaluate(Moments.from_sums(x), t).value, sums)[1]
        return jax.vmap(slope)(rates), jax.linear_transpose(slope, sums)(jnp.ones_like(t))[0]

    return jax.vmap(at)(ts)


PsiFunction: TypeAlias = Callable[[Space, np.ndarray, float, CriterionLike], ArrayLike]

_EXACT_ROUTES = ("forward", "reverse")
# On a well-conditioned design. Both grow with the condition number of H once rounding nears them.
_EXACT_TOLERANCE, _DIFFERENCE_TOLERANCE = 1e-11, 1e-7
_STEPS = 3.0 ** -np.arange(2, 15)
_DIRECTIONS, _WIDEST = 3, 32
_CHORD_SHARES = (0.25, 0.5, 0.75)
_SHARES = (0.0, 1.0, *_CHORD_SHARES, *_STEPS.tolist())


class DerivativeCheck(NamedTuple):
    """A route's worst relative error, the most that passes there, and where that was."""

    error: float
    tolerance: float
    where: str

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


@dataclass(frozen=True, repr=False)
class GradientReport:
    """How far each route lies from the formula of Lemma 2, and phi from being concave."""

    routes: dict[str, DerivativeCheck]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.routes.values())

    @property
    def max_error(self) -> float:
        """The largest relative disagreement between the formula and autodiff."""
        return max(self.routes[route].error for route in _EXACT_ROUTES)

    def __repr__(self) -> str:
        lines = [
            f"{route:<12}{'ok' if found.passed else 'FAILED':<8}{found.error:.1e}  {found.where}"
            for route, found in self.routes.items()
        ]
        return "\n".join(lines)


def check_gradients(
    space: Space,
    t: ArrayLike,
    criterion: CriterionLike | Sequence[CriterionLike] = ("D", "A"),
    seed: int = 0,
    *,
    psi: PsiFunction | None = None,
) -> GradientReport:
    """Compare the directional derivative of Lemma 2 with autodiff and with finite differences.

    `t` may be a grid, and `criterion` a list. The formula comes from the solver's own kernel,
    unless you pass a `psi(space, p, t, criterion)` of your own to be checked in its place.

    >>> from sls_jax import binary
    >>> check_gradients(binary(4), [0.0, 0.5], "D").passed
    True
    """
    space, ts = checked_space(space), checks.checked_t_grid(t)
    criteria: list[Any] = (
        list(criterion) if isinstance(criterion, list | tuple) and criterion else [criterion]
    )
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    if psi is not None and not callable(psi):
        raise ValueError(f"psi must be a function psi(space, p, t, criterion), not {psi!r}.")
    require_scannable(space)
    require_memory(
        8 * 32 * space.store.extent, f"checking gradients on {space}", "Use a smaller q."
    )
    worst: dict[str, DerivativeCheck] = {}
    objectives = [objective_of(space, checked_criterion(each)) for each in criteria]

    def prepare(objective: Objective) -> None:
        sums = np.eye(space.store.dimension + 1)
        with jax.enable_x64(True):
            phi_derivatives_in_sums(objective, sums, np.stack([sums] * _DIRECTIONS), ts[:_WIDEST])

    def check(case: _TrialDesign, k: int) -> list[tuple[str, DerivativeCheck]]:
        with jax.enable_x64(True):
            return list(_check_case(space, ts, criteria[k], objectives[k], case, psi))

    with jax.enable_x64(True), one_blas_thread(), ThreadPoolExecutor(core_count()) as pool:
        pool.map(prepare, objectives)  # These compile while the designs are drawn.
        for case in _cases(space, random):
            each = pool.map if psi is None else map  # A user's psi may not be safe on threads.
            for route, found in chain(*each(partial(check, case), range(len(criteria)))):
                old = worst.setdefault(route, found)
                if (not found.passed, found.error) > (not old.passed, old.error):
                    worst[route] = found
    return GradientReport(worst)


class _TrialDesign(NamedTuple):
    """A design, and the designs towards which its derivative is taken."""

    p: np.ndarray
    towards: np.ndarray
    names: list[str]
    # The same masses as the kernel holds them, p first.
    stored: list[Array]
    # For each direction, the sums at each of `_SHARES` of the way, and their rate.
    sums: Float[np.ndarray, "shares directions q+1 q+1"]
    rates: Float[np.ndarray, "directions q+1 q+1"]


def _cases(space: Space, random: np.random.Generator) -> Iterator[_TrialDesign]:
    size, store, kernel = space.size, space.store, space.store.kernel(jax.default_backend())
    spanning = space.store.spanning_ids
    if size < space.store.extent:
        spanning = np.searchsorted(space.store.ids, spanning)

    def lumpy() -> np.ndarray:
        # Over many points even masses average out, and every derivative would be near zero.
        p = random.uniform(0.5, 1.5, size) / size
        heavy = np.append(spanning, random.integers(size, size=2 * space.store.dimension))
        p[heavy] += random.uniform(0.5, 1.5, len(heavy)) / len(heavy)
        return p / p.sum()

    empty = random.random(size) < 0.5
    empty[random.permutation(np.setdiff1d(np.arange(min(size, 10**4)), spanning))[:1]] = True
    empty[spanning] = False
    sparse = np.where(empty, 0, lumpy())
    for name, p in (("a random design", lumpy()), ("a design with zeros", sparse / sparse.sum())):
        points = int(random.integers(size)), int(p.argmin())
        towards = np.stack([lumpy(), *(np.arange(size) == point for point in points)])
        directions = ["random direction", *(f"towards point {point}" for point in points)]
        flat = (masses_at_ids(store, x).read(0, store.extent, np.float64) for x in (p, *towards))
        stored: list[Array] = [jax.device_put(x.reshape(kernel.shape)) for x in flat]
        found = np.array(
            [[sums_along_segment(kernel, stored[0], end, x) for end in stored[1:]] for x in _SHARES]
        )
        yield _TrialDesign(
            p,
            towards,
            [f"{name}, {direction}" for direction in directions],
            stored,
            found[:, :, 0],
            found[0, :, 1],
        )


def _check_case(
    space: Space,
    ts: np.ndarray,
    criterion: CriterionLike,
    objective: Objective,
    case: _TrialDesign,
    psi: PsiFunction | None,
) -> Iterator[tuple[str, DerivativeCheck]]:
    """Arrays here have a row for each direction and a column for each t."""
    kernel, (p, *towards) = space.store.kernel(jax.default_backend()), case.stored
    moments, width = Moments.from_sums(case.sums[0, 0]), min(len(ts), _WIDEST)
    for low in range(0, len(ts), width):
        grid = np.resize(ts[low : low + width], width)  # One shape, so one compilation.
        readings = [objective.evaluate(moments, t) for t in grid]
        limit = np.array([reading.bound for reading in readings])
        noise = EPSILON * _condition(moments, grid)
        if noise.max() > 1e-8:
            raise t_too_close_to_one_error(float(grid[noise.argmax()]))
        forward, gradients = map(
            np.asarray, phi_derivatives_in_sums(objective, case.sums[0, 0], case.rates, grid)
        )
        forward, reverse = (
            forward.T,
            np.array([reverse_mode_slopes(kernel, p, towards, x) for x in gradients]).T,
        )
        if psi is None:
            means = [[psi_weighted_sums(kernel, x, each.psi) for each in readings] for x in towards]
            formula = np.array(means)[..., -1, -1] - limit
        else:
            formula = np.array([_own_psi(psi, space, case, t, criterion) for t in grid]).T - limit
        ahead = objective.evaluate(Moments.from_sums(case.sums[:, :, None]), grid)
        values = np.where(ahead.singular, -np.inf, ahead.value)
        here, there, between, near = np.split(values, [1, 2, 2 + len(_CHORD_SHARES)])
        noise = noise + EPSILON * np.abs(here[0]) / limit
        differences = _extrapolate((near - here) / _STEPS[:, None, None], noise * limit)
        chords = np.concatenate([(1 - share) * here + share * there for share in _CHORD_SHARES])
        exact = np.maximum(_EXACT_TOLERANCE, 100 * noise)
        rough = np.maximum(_DIFFERENCE_TOLERANCE, 10 * noise**0.625)
        for route, error, tolerance in (
            ("forward", forward - formula, exact),
            ("reverse", reverse - formula, exact),
            ("differences", differences - formula, rough),
            ("concavity", np.maximum(0, (chords - between).max(0)), exact),
        ):
            scale = np.maximum(limit, np.abs(forward + limit))
            relative = np.where(np.isnan(error), np.inf, np.abs(error) / scale)
            row, k = np.unravel_index((relative / tolerance).argmax(), relative.shape)
            where = f"{checked_criterion(criterion).name}, t = {grid[k]:g}, {case.names[row]}"
            yield route, DerivativeCheck(float(relative[row, k]), float(tolerance[row, k]), where)


def _own_psi(
    psi: PsiFunction, space: Space, case: _TrialDesign, t: float, criterion: CriterionLike
) -> np.ndarray:
    values = checks.numeric_array(psi(space, case.p.copy(), float(t), criterion), "psi's result")
    if values.shape != case.p.shape:
        raise ValueError(
            f"psi must return {space.size:,} values, one for each point, not shape {values.shape}."
        )
    with np.errstate(invalid="ignore"):
        return case.towards @ values


def _condition(moments: Moments, ts: np.ndarray) -> np.ndarray:
    """How much H^-1 magnifies an error in G."""
    largest = np.linalg.eigvalsh(information(moments, 0.0))[-1]
    return np.asarray(largest / np.abs(np.linalg.eigvalsh(information(moments, ts))).min(-1))


def _extrapolate(slopes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Richardson's table for one-sided differences, read where its entries agree best.

    The steps are one-sided because a design with zeros lies on the edge of the simplex.
    """
    estimates, doubts = [], []
    for order in range(1, 6):
        better = slopes[1:] + (slopes[1:] - slopes[:-1]) / (3.0**order - 1)
        estimates.append(better)
        doubts.append(np.abs(better - slopes[:-1]) + 4 * noise / _STEPS[order:, None, None])
        slopes = better
    best = np.concatenate(doubts).argmin(0)
    return np.asarray(np.take_along_axis(np.concatenate(estimates), best[None], 0)[0])
