"""A check of the sensitivity function psi against derivatives of the criterion phi itself.

By Lemma 2 of the paper, the derivative of phi from a design p towards a design p~ is

    the mean of psi under p~, less the bound,

where psi and the bound are those of p. The bound is q for D, and tr H^-1 for A. That formula is
compared with three *routes* that never use psi: forward-mode autodiff, reverse-mode autodiff, and
finite differences. A fourth route tests that phi is concave (Lemma 1).

phi is a function of the *sums*, the matrix that adds up p z z' over the points with z = (x, 1), and
the sums are linear in the masses. The two stages are differentiated separately. So the large one,
from the masses to the sums, is compiled once, whatever the criterion and t. It is the work of the
space's *kernel*, the compiled code that the multiplicative method uses too.
"""

from collections.abc import Callable, Iterator, Sequence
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
from ..base.hardware import WorkerPool, core_count, default_platform, float64_for, require_memory
from ..certificates.interface import t_too_close_to_one_error
from ..criteria import pytrees  # noqa: F401 (importing it registers the objectives as pytrees)
from ..criteria.interface import Objective
from ..criteria.moments import Moments, Quadratic, information
from ..criteria.named import CriterionLike, checked_criterion
from ..kernels.interface import Kernel, masses_at_ids
from ..kernels.updates import ProportionalUpdate
from ..spaces.interface import Space, checked_space, objective_of

# A user's psi(space, p, t, criterion), which returns a value for each point.
PsiFunction: TypeAlias = Callable[[Space, np.ndarray, float, CriterionLike], ArrayLike]

_AUTODIFF_ROUTES = ("forward", "reverse")
# The relative errors allowed on a well-conditioned design, for finite differences and for the other
# routes. Both grow with the condition number of H once rounding nears them.
_DIFFERENCE_TOLERANCE = 1e-7
_EXACT_TOLERANCE = 1e-11
# If the relative rounding error of H^-1 is larger, t is too close to 1 for a check.
_MAX_ROUNDING_ERROR = 1e-8

# From each trial design, the directions lead to one random design and to two single points.
_DIRECTION_COUNT = 3
# The most values of t that one compiled call takes.
_MAX_T_BATCH = 32
# The memory needed for each point of the space: 32 numbers in float64.
_BYTES_PER_POINT = 8 * 32

# The steps of the finite differences, each this many times shorter than the one before.
_STEP_RATIO = 3.0
_DIFFERENCE_STEPS = _STEP_RATIO ** -np.arange(2, 15)
_MAX_EXTRAPOLATION_ORDER = 5
# The fractions of the way along a direction at which phi is compared with its chord.
_CHORD_FRACTIONS = (0.25, 0.5, 0.75)
# All the fractions of the way at which phi is evaluated.
_FRACTIONS = (0.0, 1.0, *_CHORD_FRACTIONS, *_DIFFERENCE_STEPS.tolist())


class DerivativeCheck(NamedTuple):
    """The worst result of one route of `check_gradients`.

    Attributes:
        error: The relative error.
        tolerance: The largest relative error that passes, in the case where `error` arose.
        where: That case in words: the criterion, t, the design and the direction.

    Example:
        >>> DerivativeCheck(2e-16, 1e-11, "D, t = 0.5, a random design, random direction").passed
        True
    """

    error: float
    tolerance: float
    where: str

    @property
    def passed(self) -> bool:
        """Whether the error is within the tolerance."""
        return self.error <= self.tolerance


@dataclass(frozen=True, repr=False)
class GradientReport:
    """The result of `check_gradients`, which prints as a line for each route.

    Attributes:
        routes: The worst result of each route. "forward", "reverse" and "differences" say how far a
            derivative lies from the formula of Lemma 2. "concavity" says how far a chord rises
            above phi.

    Example:
        >>> from sls_jax import binary
        >>> report = check_gradients(binary(4), [0.0, 0.5], "D")
        >>> list(report.routes)
        ['forward', 'reverse', 'differences', 'concavity']
        >>> report.max_error < 1e-11
        True
    """

    routes: dict[str, DerivativeCheck]

    @property
    def passed(self) -> bool:
        """Whether every route is within its tolerance."""
        return all(check.passed for check in self.routes.values())

    @property
    def max_error(self) -> float:
        """The largest relative disagreement between the formula and autodiff."""
        return max(self.routes[route].error for route in _AUTODIFF_ROUTES)

    def __repr__(self) -> str:
        lines = []
        for route, check in self.routes.items():
            status = "ok" if check.passed else "FAILED"
            lines.append(f"{route:<12}{status:<8}{check.error:.1e}  {check.where}")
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

    The lemma says that the derivative of phi from the design p towards the design p~ is

        the sum over the points x of p~(x) (psi(x) - bound),

    where the bound is q for D, and tr H^-1 for A. Each t and criterion is checked at a random
    design and at one with zero masses, in a random direction and towards two single points. The
    concavity of phi is tested along the same directions.

    Args:
        space: The design space.
        t: The asymmetry of the errors, in [0, 1), or a grid of such values.
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, a `Criterion`, or
            a list of these.
        seed: The seed for the random designs and directions.
        psi: A function psi(space, p, t, criterion) of your own, which returns a value for each
            point. It is checked in place of the psi of the solver's own kernel.

    Returns:
        A report. Its `passed` says whether all is well, `max_error` is the largest relative error
        against autodiff, and `routes` holds the worst error of each route, and where that arose.

    Raises:
        ValueError: If an argument is invalid, the space has too many points to visit or to hold in
            memory, t is too close to 1 for float64, or `psi` does not give a number for each point.

    Example:
        >>> from sls_jax import binary
        >>> check_gradients(binary(4), [0.0, 0.5], "D").passed
        True
    """
    space = checked_space(space)
    ts = checks.checked_t_grid(t)
    criteria: list[Any] = (
        list(criterion) if isinstance(criterion, list | tuple) and criterion else [criterion]
    )
    random = np.random.default_rng(checks.whole_number(seed, "seed", 0))
    if psi is not None and not callable(psi):
        raise ValueError(f"psi must be a function psi(space, p, t, criterion), not {psi!r}.")
    space.require_scannable()
    require_memory(
        _BYTES_PER_POINT * space.store.extent, f"checking gradients on {space}", "Use a smaller q."
    )
    objectives = [objective_of(space, checked_criterion(given)) for given in criteria]

    worst: dict[str, DerivativeCheck] = {}
    with float64_for(space.store.extent), one_blas_thread(), WorkerPool(core_count()) as pool:
        # Other threads compile the derivatives while the designs are drawn.
        pool.map(partial(_compile_derivatives, space, ts), objectives)
        map_over_criteria = pool.map if psi is None else map  # A user's psi may not be thread-safe.
        for trial in _trial_designs(space, random):
            check_criterion = partial(_check_trial, space, ts, trial, psi)
            results = list(map_over_criteria(check_criterion, criteria, objectives))
            for route, check in chain.from_iterable(results):
                if route not in worst or _severity(check) > _severity(worst[route]):
                    worst[route] = check
    return GradientReport(worst)


def _severity(check: DerivativeCheck) -> tuple[bool, float]:
    """A key by which any failure is worse than any pass, and then the larger error is worse."""
    return not check.passed, check.error


class _TrialDesign(NamedTuple):
    """A design at which derivatives are checked, with the directions in which they are taken.

    A direction is the segment from the design to another design, which is its *end*.

    Attributes:
        p: The masses, in the order of the space.
        ends: The masses at the end of each direction.
        descriptions: The design and each direction in words, for the report.
        kernel: The kernel of the space, which turns masses into sums.
        stored_p: `p` as the kernel holds it.
        stored_ends: `ends` as the kernel holds them.
        sums: The sums at each of `_FRACTIONS` of the way along each direction.
        rates: The derivative of the sums along each direction.
    """

    p: Float[np.ndarray, "n"]
    ends: Float[np.ndarray, "directions n"]
    descriptions: list[str]
    kernel: Kernel
    stored_p: Array
    stored_ends: list[Array]
    sums: Float[np.ndarray, "fractions directions q+1 q+1"]
    rates: Float[np.ndarray, "directions q+1 q+1"]

    @property
    def sums_at_p(self) -> Float[np.ndarray, "q+1 q+1"]:
        """The sums of the design itself, where every direction starts."""
        return self.sums[0, 0]


def _trial_designs(space: Space, random: np.random.Generator) -> Iterator[_TrialDesign]:
    """Two random designs: one with mass on every point, and one with zeros on about half."""
    size = space.size
    # These points span the space, so H is nonsingular as long as they all have mass.
    spanning = space.store.spanning_ids
    if size < space.store.extent:
        spanning = np.searchsorted(space.store.ids, spanning)  # From ids to positions in the space.

    def draw_masses() -> np.ndarray:
        """Random masses, of which a few are heavy.

        Over many points, even masses would average out, and every derivative would be near zero.
        """
        p = random.uniform(0.5, 1.5, size) / size
        heavy = np.append(spanning, random.integers(size, size=2 * space.store.dimension))
        p[heavy] += random.uniform(0.5, 1.5, len(heavy)) / len(heavy)
        return p / p.sum()

    is_zero = random.random(size) < 0.5
    dispensable = np.setdiff1d(np.arange(min(size, 10**4)), spanning)
    is_zero[random.permutation(dispensable)[:1]] = True  # At least one, if any point can be spared.
    is_zero[spanning] = False
    sparse = np.where(is_zero, 0, draw_masses())
    designs = {"a random design": draw_masses(), "a design with zeros": sparse / sparse.sum()}
    for name, p in designs.items():
        points = (int(random.integers(size)), int(p.argmin()))
        ends = np.stack([draw_masses(), *(np.arange(size) == point for point in points)])
        directions = ["random direction", *(f"towards point {point}" for point in points)]
        yield _trial_design(space, p, ends, [f"{name}, {direction}" for direction in directions])


def _trial_design(
    space: Space, p: np.ndarray, ends: np.ndarray, descriptions: list[str]
) -> _TrialDesign:
    """Put a design and the ends of its directions on the device, and take the sums between them."""
    store = space.store
    kernel = store.kernel(default_platform())

    def on_device(masses: np.ndarray) -> Array:
        flat = masses_at_ids(store, masses).read(0, store.extent, np.float64)
        return jax.device_put(flat.reshape(kernel.shape))

    stored_p = on_device(p)
    stored_ends = [on_device(end) for end in ends]
    sums_and_rates = np.array(
        [
            [sums_along_segment(kernel, stored_p, end, fraction) for end in stored_ends]
            for fraction in _FRACTIONS
        ]
    )
    return _TrialDesign(
        p=p,
        ends=ends,
        descriptions=descriptions,
        kernel=kernel,
        stored_p=stored_p,
        stored_ends=stored_ends,
        sums=sums_and_rates[:, :, 0],
        rates=sums_and_rates[0, :, 1],
    )


def _check_trial(
    space: Space,
    ts: np.ndarray,
    trial: _TrialDesign,
    psi: PsiFunction | None,
    criterion: CriterionLike,
    objective: Objective,
) -> list[tuple[str, DerivativeCheck]]:
    """Check one criterion at one design, and list each route's worst result in each batch of t."""
    batch_size = min(len(ts), _MAX_T_BATCH)
    results: list[tuple[str, DerivativeCheck]] = []
    for first in range(0, len(ts), batch_size):
        # A short last batch is filled with repeats: one shape needs only one compilation.
        batch = np.resize(ts[first : first + batch_size], batch_size)
        results += _check_batch(space, batch, trial, psi, criterion, objective)
    return results


def _check_batch(
    space: Space,
    ts: np.ndarray,
    trial: _TrialDesign,
    psi: PsiFunction | None,
    criterion: CriterionLike,
    objective: Objective,
) -> Iterator[tuple[str, DerivativeCheck]]:
    """Yield each route's name with its worst result, over the directions and one batch of t.

    Slopes, errors and tolerances here have a row for each direction and a column for each t.
    """
    moments = Moments.from_sums(trial.sums_at_p)
    evaluations = [objective.evaluate(moments, t) for t in ts]
    bounds = np.array([evaluation.bound for evaluation in evaluations])
    rounding_error = EPSILON * _condition_numbers(moments, ts)  # Relative to the bound.
    if rounding_error.max() > _MAX_ROUNDING_ERROR:
        raise t_too_close_to_one_error(float(ts[rounding_error.argmax()]))

    forward, reverse = _autodiff_slopes(objective, trial, ts)
    if psi is None:
        psi_means = _kernel_psi_means(trial, [evaluation.psi for evaluation in evaluations])
    else:
        psi_means = np.array([_user_psi_means(psi, space, trial, t, criterion) for t in ts]).T
    formula = psi_means - bounds

    along = objective.evaluate(Moments.from_sums(trial.sums[:, :, None]), ts)
    values = np.where(along.singular, -np.inf, along.value)
    at_p, at_end, under_chord, at_steps = np.split(values, [1, 2, 2 + len(_CHORD_FRACTIONS)])
    rounding_error = rounding_error + EPSILON * np.abs(at_p[0]) / bounds
    quotients = (at_steps - at_p) / _DIFFERENCE_STEPS[:, None, None]
    differences = _richardson_extrapolation(quotients, rounding_error * bounds)
    chords = np.concatenate([(1 - s) * at_p + s * at_end for s in _CHORD_FRACTIONS])

    exact_tolerance = np.maximum(_EXACT_TOLERANCE, 100 * rounding_error)
    # Differences magnify rounding, so they keep only a part of the digits: here 5/8 of them.
    difference_tolerance = np.maximum(_DIFFERENCE_TOLERANCE, 10 * rounding_error**0.625)
    scale = np.maximum(bounds, np.abs(forward + bounds))  # The larger of the formula's two terms.
    for route, error, tolerance in (
        ("forward", forward - formula, exact_tolerance),
        ("reverse", reverse - formula, exact_tolerance),
        ("differences", differences - formula, difference_tolerance),
        ("concavity", np.maximum(0, (chords - under_chord).max(0)), exact_tolerance),
    ):
        relative = np.where(np.isnan(error), np.inf, np.abs(error) / scale)
        row, k = np.unravel_index((relative / tolerance).argmax(), relative.shape)
        where = f"{checked_criterion(criterion).name}, t = {ts[k]:g}, {trial.descriptions[row]}"
        yield route, DerivativeCheck(float(relative[row, k]), float(tolerance[row, k]), where)


def _autodiff_slopes(
    objective: Objective, trial: _TrialDesign, ts: np.ndarray
) -> tuple[Float[np.ndarray, "directions ts"], Float[np.ndarray, "directions ts"]]:
    """The slopes of phi along the directions, first by forward mode and then by reverse mode."""
    forward, gradients = phi_derivatives_in_sums(objective, trial.sums_at_p, trial.rates, ts)
    reverse = [
        reverse_mode_slopes(trial.kernel, trial.stored_p, trial.stored_ends, gradient)
        for gradient in np.asarray(gradients)
    ]
    return np.asarray(forward).T, np.array(reverse).T


def _kernel_psi_means(
    trial: _TrialDesign, psis: list[Quadratic]
) -> Float[np.ndarray, "directions ts"]:
    """The mean of each t's psi under the end of each direction, by the solver's own kernel."""
    sums = [
        [psi_weighted_sums(trial.kernel, end, psi) for psi in psis] for end in trial.stored_ends
    ]
    return np.array(sums)[..., -1, -1]


def _user_psi_means(
    psi: PsiFunction, space: Space, trial: _TrialDesign, t: float, criterion: CriterionLike
) -> Float[np.ndarray, "directions"]:
    """The mean of a user's psi under the end of each direction, at one t."""
    values = checks.numeric_array(psi(space, trial.p.copy(), float(t), criterion), "psi's result")
    if values.shape != trial.p.shape:
        raise ValueError(
            f"psi must return {space.size:,} values, one for each point, not shape {values.shape}."
        )
    with np.errstate(invalid="ignore"):
        return trial.ends @ values


def _condition_numbers(moments: Moments, ts: np.ndarray) -> np.ndarray:
    """For each t, how much H^-1 magnifies an error in G.

    That is the largest eigenvalue of G, which is H at t = 0, over the smallest eigenvalue of H.
    """
    largest = np.linalg.eigvalsh(information(moments, 0.0))[-1]
    smallest = np.abs(np.linalg.eigvalsh(information(moments, ts))).min(-1)
    return np.asarray(largest / smallest)


def _richardson_extrapolation(
    quotients: Float[np.ndarray, "steps directions ts"],
    rounding_error: Float[np.ndarray, "directions ts"],
) -> Float[np.ndarray, "directions ts"]:
    """The limit of one-sided difference quotients as the step goes to zero.

    The result is the entry of Richardson's table that agrees best with the entry before it, once
    rounding is allowed for. The steps are one-sided because a design with zeros lies on the edge of
    the simplex.

    Args:
        quotients: The difference quotients of phi, for each of `_DIFFERENCE_STEPS`.
        rounding_error: The absolute rounding error in a value of phi.
    """
    estimates = []
    error_estimates = []
    previous = quotients
    for order in range(1, _MAX_EXTRAPOLATION_ORDER + 1):
        refined = previous[1:] + (previous[1:] - previous[:-1]) / (_STEP_RATIO**order - 1)
        magnified_rounding = 4 * rounding_error / _DIFFERENCE_STEPS[order:, None, None]
        estimates.append(refined)
        error_estimates.append(np.abs(refined - previous[:-1]) + magnified_rounding)
        previous = refined
    best = np.concatenate(error_estimates).argmin(0)
    return np.asarray(np.take_along_axis(np.concatenate(estimates), best[None], 0)[0])


def _compile_derivatives(space: Space, ts: np.ndarray, objective: Objective) -> None:
    """Compile `phi_derivatives_in_sums` ahead of its use, by a call with the right shapes."""
    sums = np.eye(space.store.dimension + 1)
    rates = np.stack([sums] * _DIRECTION_COUNT)
    phi_derivatives_in_sums(objective, sums, rates, ts[:_MAX_T_BATCH])


@jax.jit
def psi_weighted_sums(kernel: Kernel, masses: Array, factor: Quadratic) -> Array:
    """The sums after each mass is multiplied by the quadratic `factor` at its point.

    This is the multiplicative method's own step. The last entry is the mean of the quadratic.
    """
    return kernel.rescale(masses, ProportionalUpdate(factor), 0)[1]


@jax.jit
def sums_along_segment(
    kernel: Kernel, p: Array, end: Array, fraction: float
) -> tuple[Array, Array]:
    """The sums at a fraction of the way from the masses p to the masses `end`.

    Returns:
        The sums, and by forward mode their derivative in the fraction.
    """

    def sums_at(s: Array) -> Array:
        return kernel.sums((1 - s) * p + s * end)

    return jax.jvp(sums_at, (fraction,), (jnp.ones_like(fraction),))


@jax.jit
def reverse_mode_slopes(kernel: Kernel, p: Array, ends: list[Array], gradient: Array) -> Array:
    """The slope from p towards each end, by reverse mode, of a function of the sums.

    `gradient` is the gradient of that function in the sums.
    """
    _, pull_back = jax.vjp(kernel.sums, p)
    (gradient_in_masses,) = pull_back(gradient)
    return jnp.stack([matmul((end - p).ravel(), gradient_in_masses.ravel()) for end in ends])


# These matrices are small, so optimising their code would take longer than executing it.
@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def phi_derivatives_in_sums(
    objective: Objective, sums: Array, rates: Array, ts: Array
) -> tuple[Array, Array]:
    """The derivatives of phi as a function of the sums, for each t.

    Args:
        objective: The objective whose value is phi.
        sums: The sums at which the derivatives are taken.
        rates: The derivative of the sums along each direction.
        ts: The values of t.

    Returns:
        By forward mode the slope along each direction, and by reverse mode the gradient in the
        sums. The first axis of both is that of t.
    """

    def derivatives_at(t: Array) -> tuple[Array, Array]:
        def phi(sums: Array) -> Array:
            return objective.evaluate(Moments.from_sums(sums), t).value

        _, differential = jax.linearize(phi, sums)
        slopes = jax.vmap(differential)(rates)
        (gradient,) = jax.linear_transpose(differential, sums)(jnp.ones_like(t))
        return slopes, gradient

    return jax.vmap(derivatives_at)(ts)
