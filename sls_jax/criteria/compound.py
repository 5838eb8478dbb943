"""A weighted sum of one criterion over scenarios: each of some models at each of some t.

The scenarios of one model follow each other. They share the masses, and psi is the same weighted
sum of their quadratics.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from ..base.algebra import EPSILON, Array, Scalar, array_namespace, diagonal, matmul, outer, whiten
from .hessians import InterpolatedHessian, RowHessian, rows_by_scenario
from .interface import Evaluation, Objective
from .moments import Moments, Quadratic

_Tree = TypeVar("_Tree")
_LEAVES = ("targets", "rank_deficient", "shift", "rounding_error", "prior_moments")


class QuadraticSum(Quadratic):
    """A quadratic for each model, added up over rows that hold the models' rows side by side."""

    def __call__(self, rows: Array) -> Array:
        return super().__call__(rows_by_scenario(np.asarray(rows), *self.centre.shape)).sum(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class CompoundObjective(Objective):
    """`each` is a batch with every scenario's objective. The inherited fields are the first's.

    It ignores the t that it is read at. With several models, moments come as a batch, or from a
    kernel as those of the rows side by side.
    """

    scenario_objectives: Objective
    ts: Float[np.ndarray, "k"]
    weights: Float[np.ndarray, "k"]
    model_count: int = field(metadata={"static": True})

    @classmethod
    def from_objectives(
        cls, objectives: Sequence[Objective], ts: np.ndarray, weights: np.ndarray
    ) -> "CompoundObjective":
        first = objectives[0]
        leaves = {x: _stacked([getattr(o, x) for o in objectives], len(ts)) for x in _LEAVES}
        return cls(
            first.criterion,
            first.targets,
            leaves["rank_deficient"].any(),
            prior_moments=first.prior_moments,
            scenario_objectives=Objective(first.criterion, **leaves),
            ts=np.tile(ts, len(objectives)),
            weights=weights,
            model_count=len(objectives),
        )

    def scenario(self, place: int | np.ndarray) -> Objective:
        return replace(
            self.scenario_objectives,
            **{x: _at(getattr(self.scenario_objectives, x), place) for x in _LEAVES},
        )

    def with_full_rank_targets(self, share: float) -> Objective:
        wider = [self.scenario(k).with_full_rank_targets(share) for k in range(len(self.ts))]
        return replace(
            self,
            scenario_objectives=CompoundObjective.from_objectives(
                wider, self.ts[:1], self.weights
            ).scenario_objectives,
        )

    def evaluate_scenarios(self, moments: Moments) -> Evaluation:
        own = self.moments_by_scenario(moments)
        return _mapped(
            array_namespace(own.mean), Objective.evaluate, self.scenario_objectives, own, self.ts
        )

    def moments_by_scenario(self, moments: Moments) -> Moments:
        (mean, covariance), xp, count = moments, array_namespace(moments.mean), self.model_count
        if mean.ndim == 1:
            mean = mean.reshape(count, -1)
            blocks = covariance.reshape(count, mean.shape[1], count, -1)
            covariance = xp.diagonal(blocks, axis1=0, axis2=2).transpose(2, 0, 1)
        return Moments(*(xp.repeat(x, len(self.ts) // count, 0) for x in (mean, covariance)))

    def evaluate(self, moments: Moments, t: Scalar) -> Evaluation:
        each, weights, xp = (
            self.evaluate_scenarios(moments),
            self.weights,
            array_namespace(moments.mean),
        )
        value, bound = (
            (weights * xp.where(weights > 0, x, 0)).sum() for x in (each.value, each.bound)
        )
        singular = xp.any(each.singular & (weights > 0))
        if xp is np and singular:
            each = each._replace(psi=Quadratic(*(np.zeros_like(x) for x in each.psi)))
        parts = (
            x.reshape(self.model_count, -1, *x.shape[1:])
            for x in (weights, *map(xp.asarray, each.psi))
        )
        psi = _mapped(xp, _sum_of, *parts)
        if moments.mean.ndim > 1:
            return Evaluation(value, QuadraticSum(*psi), bound, singular, each.root)
        blocks = (
            psi.matrix[:, :, None] * xp.eye(self.model_count, dtype=bound.dtype)[:, None, :, None]
        )
        matrix = blocks.reshape(moments.covariance.shape)
        psi = Quadratic(matrix, psi.centre.ravel(), xp.asarray(psi.offset).sum())
        return Evaluation(value, psi, bound, singular, each.root)

    def hessian(self, moments: Moments, t: np.ndarray | float, reading: Evaluation) -> RowHessian:
        return self.weighted_hessian(
            moments, self.evaluate_scenarios(moments), self.weights / reading.bound
        )

    def weighted_hessian(
        self, moments: Moments, each: Evaluation, weights: np.ndarray
    ) -> RowHessian:
        """Minus the Hessian of the sum of the phi with these weights."""
        bounds = np.where(each.singular, 1, each.bound)  # Only where a scenario has no weight.
        bend = self.scenario_objectives.transformed_hessian(
            self.moments_by_scenario(moments), self.ts, each._replace(bound=bounds)
        )
        bend = bend._replace(scales=bend.scales * weights * bounds)
        # Near a singular H the bend spans too many orders to be interpolated.
        is_alike = self.model_count == 1 and len(self.ts) > 2 and not self.rank_deficient
        return InterpolatedHessian(bend, bend.centre.shape[-1]) if is_alike else bend


def _sum_of(weights: Array, matrices: Array, centres: Array, offsets: Array) -> Quadratic:
    """One quadratic from a weighted batch, by completing the square."""
    xp, matrices = array_namespace(matrices), weights[..., None, None] * matrices
    matrix, centre = matrices.sum(-3), centres[..., 0, :]
    if weights.shape[-1] > 1:
        pull = matmul(matrices, (centres - centre[..., None, :])[..., None]).sum(-3)
        ridge = 4 * EPSILON * diagonal(matrix).sum(-1) + 1e-300
        half = whiten(matrix + ridge[..., None, None] * xp.eye(matrix.shape[-1]))[0]
        centre = centre + matmul(half.mT, matmul(half, pull))[..., 0]
    apart = centres - centre[..., None, :]
    offset = (matrices * outer(apart, apart)).sum((-3, -2, -1)) + (weights * offsets).sum(-1)
    return Quadratic(matrix, centre, offset)


def _mapped(xp: ModuleType, function: Callable[..., _Tree], *arguments: object) -> _Tree:
    """NumPy takes the batch as it is, and JAX by vmap."""
    if xp is np:
        return function(*arguments)
    import jax

    return jax.vmap(function)(*arguments)


def _stacked(items: list[Any], repeats: int) -> Any:
    """Arrays, or named tuples of them, with each item repeated along a new first axis."""
    if isinstance(items[0], tuple):
        return type(items[0])(*(_stacked(list(x), repeats) for x in zip(*items, strict=True)))
    return None if items[0] is None else np.repeat(np.array(items), repeats, 0)


def _at(batch: Any, place: int | np.ndarray) -> Any:
    if isinstance(batch, tuple):
        return type(batch)(*(_at(part, place) for part in batch))
    return None if batch is None else batch[place]
