"""A primal-dual interior-point method, for positive unknowns that lie on one simplex or two.

The *gain* of an unknown u is the slope of the objective towards it. Each unknown has a slack s,
which estimates how far its gain falls short of the largest on its simplex. At the optimum
u * s = 0, and the sum of those products is the *complementarity*. Mehrotra's predictor and
corrector drive it to zero from inside the simplex. So the method is not slowed by an optimum that
is not unique, or by a t at which a point is about to enter or leave the support.

The same loop finds the masses for one criterion, and the masses and the scenario weights of a
maximin design. A `BarrierProblem` supplies what differs.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from ...base.algebra import EPSILON

# Solves a factorised linear system for a right-hand side.
LinearSolve: TypeAlias = Callable[[np.ndarray], np.ndarray]

_MAX_STEPS_WITHOUT_GAIN = 8
_MAX_HALVINGS = 20
# With this many unknowns, a factorisation costs as much as many solves, so correctors pay. They are
# tried until the step has this fraction of its full length.
_MIN_UNKNOWNS_TO_CENTRE = 800
_MAX_CORRECTORS = 3
_LONG_STEP = 0.9


class BarrierPoint(Protocol):
    """An iterate: positive values of the unknowns, with the objective and its slopes there."""

    @property
    def unknowns(self) -> np.ndarray:
        """The unknowns, which sum to 1 on each simplex."""

    @property
    def gains(self) -> np.ndarray:
        """The slope of the objective towards each unknown."""

    @property
    def shortfalls(self) -> np.ndarray:
        """How far each gain is below the largest on its simplex."""

    @property
    def gap(self) -> float:
        """The relative optimality gap, over these unknowns alone."""

    @property
    def value(self) -> float:
        """The objective, which is maximised."""


PointT = TypeVar("PointT", bound=BarrierPoint)


class BarrierProblem(Protocol[PointT]):
    """What the interior-point method needs of a problem."""

    @property
    def max_steps(self) -> int:
        """The limit on Newton's steps."""

    @property
    def centring_divisor(self) -> float:
        """The products u * s are not driven to a sum below the gap divided by this."""

    def at(self, unknowns: np.ndarray) -> PointT | None:
        """The point with these unknowns, or None if its information matrix is singular."""

    def newton_system(
        self, here: PointT, diagonal: np.ndarray
    ) -> tuple[np.ndarray, LinearSolve] | None:
        """Factorise diag(diagonal) minus the Hessian, for changes that keep each simplex's sum.

        Returns:
            The solution for the gains, which is the predictor step, and a function that solves for
            any other right-hand side. None if the factorisation fails.
        """

    def lowest_value(self, here: PointT, complementarity: float) -> float:
        """The lowest value that a step may reach.

        A step away from the boundary may lower the value by as much as the complementarity.
        """

    def has_gained(self, moved: PointT, here: PointT, best: PointT) -> bool:
        """Whether the step from `here` raised the value by more than noise."""


def maximise(
    problem: BarrierProblem[PointT], here: PointT, barrier: float, target: float
) -> PointT:
    """The point with a relative gap of `target`, or the best that was reached before giving up.

    Args:
        problem: What is to be maximised.
        here: The start, which has only positive unknowns.
        barrier: How far from the boundary the start is taken to be, as a sum of the u * s.
        target: The relative gap at which to stop.
    """
    barrier = max(barrier, EPSILON)
    target = max(target, EPSILON)
    slack = here.shortfalls + barrier / (len(here.unknowns) * here.unknowns)
    best = here
    steps_without_gain = 0
    for number in range(problem.max_steps):
        unknowns = here.unknowns
        gap = here.gap
        complementarity = unknowns @ slack
        if number > 0 and gap <= target and complementarity <= target:
            break
        if steps_without_gain > _MAX_STEPS_WITHOUT_GAIN:
            break
        step = _newton_step(problem, here, slack, target)
        if step is None:
            break
        moved = _line_search(problem, here, step.change, complementarity)
        if moved is None:
            break
        slack = slack + _step_to_boundary(slack, step.slack_change) * step.slack_change
        if problem.has_gained(moved, here, best) or moved.gap < 0.9 * best.gap:
            steps_without_gain = 0
        else:
            steps_without_gain += 1
        here = moved
        if number == 0 or here.gap <= max(best.gap, target):
            best = here
    return best


class _BarrierStep(NamedTuple):
    """Newton's step towards some products u * s, and how much of it keeps u and s positive."""

    products: np.ndarray
    change: np.ndarray
    slack_change: np.ndarray
    length: float


def _newton_step(
    problem: BarrierProblem[PointT], here: PointT, slack: np.ndarray, target: float
) -> _BarrierStep | None:
    """The predictor and the correctors from one factorisation, or None if that fails."""
    unknowns = here.unknowns
    system = problem.newton_system(here, slack / unknowns)
    if system is None:
        return None
    predictor, solve = system
    least_sum = here.gap / problem.centring_divisor
    mean_product, products = _target_products(unknowns, slack, predictor, least_sum, target)
    step = _step_towards(products, here, slack, solve)
    if len(unknowns) < _MIN_UNKNOWNS_TO_CENTRE:
        return step
    return _centred(step, mean_product, here, slack, solve)


def _target_products(
    unknowns: np.ndarray, slack: np.ndarray, predictor: np.ndarray, least_sum: float, target: float
) -> tuple[float, np.ndarray]:
    """Mehrotra's corrector: the mean product u * s to aim at, and what to ask of each product.

    The `predictor` step aims all the products at zero. Their sum is kept above `least_sum`, since
    letting it fall faster than the gap would trap a needed unknown at zero.
    """
    complementarity = unknowns @ slack
    slack_change = -slack * (1 + predictor / unknowns)
    predicted_unknowns = unknowns + _step_to_boundary(unknowns, predictor, 1) * predictor
    predicted_slack = slack + _step_to_boundary(slack, slack_change, 1) * slack_change
    reduction = predicted_unknowns @ predicted_slack / complementarity
    total = max(complementarity * reduction**3, min(least_sum, complementarity), target / 4)
    mean_product = total / len(unknowns)
    return mean_product, mean_product - predictor * slack_change


def _step_towards(
    products: np.ndarray, here: BarrierPoint, slack: np.ndarray, solve: LinearSolve
) -> _BarrierStep:
    """The step that gives these products u * s, to first order."""
    unknowns = here.unknowns
    change = solve(here.gains + products / unknowns)
    slack_change = (products - slack * change) / unknowns - slack
    length = min(_step_to_boundary(unknowns, change), _step_to_boundary(slack, slack_change))
    return _BarrierStep(products, change, slack_change, length)


def _centred(
    step: _BarrierStep,
    mean_product: float,
    here: BarrierPoint,
    slack: np.ndarray,
    solve: LinearSolve,
) -> _BarrierStep:
    """The step after Gondzio's centrality correctors, which let it go further.

    Among many unknowns, a few reach the boundary long before the rest. A corrector looks a little
    beyond that, and draws the products that would be far from their mean back towards it.
    """
    for _ in range(_MAX_CORRECTORS):
        if step.length >= _LONG_STEP:
            break
        length = min(1.0, step.length + 0.3)
        products = (here.unknowns + length * step.change) * (slack + length * step.slack_change)
        wanted = np.clip(products, mean_product / 10, 10 * mean_product)
        correction = np.maximum(wanted - products, -10 * mean_product)
        corrected = _step_towards(step.products + correction, here, slack, solve)
        if not corrected.length > step.length:
            break
        step = corrected
    return step


def _line_search(
    problem: BarrierProblem[PointT], here: PointT, change: np.ndarray, complementarity: float
) -> PointT | None:
    """The first of ever shorter steps that keeps the value and the gap in bounds, if any."""
    if not np.isfinite(change).all():
        return None
    unknowns = here.unknowns
    length = _step_to_boundary(unknowns, change)
    lowest_value = problem.lowest_value(here, complementarity)
    largest_gap = 10 * here.gap + 1
    for _ in range(_MAX_HALVINGS):
        moved = problem.at(unknowns + length * change)
        if moved is not None and moved.value >= lowest_value and moved.gap < largest_gap:
            return moved
        length /= 2
    return None


def _step_to_boundary(positive: np.ndarray, change: np.ndarray, fraction: float = 0.995) -> float:
    """The longest step, up to 1, that takes no entry more than `fraction` of the way to zero."""
    return fraction / max(fraction, float(-(change / positive).min()))
