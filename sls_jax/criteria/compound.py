"""A compound criterion: a weighted sum of one criterion over several scenarios.

A scenario is one model at one value of t. Every model is taken at every t, and the scenarios of
one model follow each other. One design serves them all. Let scenario k have the weight w_k, the
value phi_k, and the sensitivity function psi_k, whose mean under the design is bound_k. Then

    phi = sum of w_k phi_k,        psi = sum of w_k psi_k,        bound = sum of w_k bound_k.

The sum is concave in the masses, so the equivalence theorem holds for it as for a single scenario.
Where there are several models, the row of a point holds the models' rows side by side.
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

_Result = TypeVar("_Result")
# The fields of an `Objective` that hold arrays. In a batch, each has a first axis of scenarios.
_ARRAY_FIELDS = ("targets", "rank_deficient", "shift", "rounding_error", "prior_moments")


@dataclass(frozen=True, eq=False, kw_only=True)
class CompoundObjective(Objective):
    """The weighted sum of the objectives of k scenarios.

    Each scenario has its own t, so the methods ignore the t that they are given. With several
    models, moments come as a batch with one entry for each model, or from a kernel as the moments
    of the rows side by side.

    The inherited criterion, targets and prior moments are those of the first scenario, and
    `rank_deficient` is true if it is so for any scenario.

    Attributes:
        scenario_objectives: The objectives of all the scenarios, as one batch.
        ts: The t of each scenario.
        weights: The weight of each scenario.
        model_count: The number of models.
    """

    scenario_objectives: Objective
    ts: Float[np.ndarray, "k"]
    weights: Float[np.ndarray, "k"]
    model_count: int = field(metadata={"static": True})

    @classmethod
    def from_objectives(
        cls, objectives: Sequence[Objective], ts: np.ndarray, weights: np.ndarray
    ) -> "CompoundObjective":
        """The compound of each model's objective at each of `ts`, with a weight for each pair."""
        first = objectives[0]
        batched_fields = {
            name: _stack([getattr(objective, name) for objective in objectives], len(ts))
            for name in _ARRAY_FIELDS
        }
        return cls(
            first.criterion,
            first.targets,
            batched_fields["rank_deficient"].any(),
            prior_moments=first.prior_moments,
            scenario_objectives=Objective(first.criterion, **batched_fields),
            ts=np.tile(ts, len(objectives)),
            weights=weights,
            model_count=len(objectives),
        )

    def scenario(self, index: int | np.ndarray) -> Objective:
        """The objective of one scenario, or a batch of them for an array of indices."""
        batch = self.scenario_objectives
        fields = {name: _take(getattr(batch, name), index) for name in _ARRAY_FIELDS}
        return replace(batch, **fields)

    def with_full_rank_targets(self, fraction: float) -> Objective:
        """This compound with a little of every parameter added to each scenario's targets."""
        objectives = [
            self.scenario(index).with_full_rank_targets(fraction) for index in range(len(self.ts))
        ]
        # There is one objective for each scenario already, so each is stacked at a single t.
        stacked = CompoundObjective.from_objectives(objectives, self.ts[:1], self.weights)
        return replace(self, scenario_objectives=stacked.scenario_objectives)

    def evaluate(self, moments: Moments, t: Scalar) -> Evaluation:
        """The weighted sums of the scenarios' phi, psi and bound.

        The result is singular only if a scenario with a positive weight is, and its `root` is the
        batch of the scenarios' own. If the moments are a batch, psi is a `QuadraticSum`. Otherwise
        it is one quadratic, whose matrix has a diagonal block for each model.
        """
        scenarios = self.evaluate_scenarios(moments)
        weights = self.weights
        xp = array_namespace(moments.mean)
        value = (weights * xp.where(weights > 0, scenarios.value, 0)).sum()
        bound = (weights * xp.where(weights > 0, scenarios.bound, 0)).sum()
        singular = xp.any(scenarios.singular & (weights > 0))

        psi = scenarios.psi
        if xp is np and singular:
            psi = Quadratic._make(np.zeros_like(part) for part in psi)
        # The scenarios of one model are quadratics in the same row, so they add up to one.
        parts = [weights, *map(xp.asarray, psi)]
        by_model = [part.reshape(self.model_count, -1, *part.shape[1:]) for part in parts]
        psi = _map_over_batch(xp, _sum_of_quadratics, *by_model)
        if moments.mean.ndim > 1:
            return Evaluation(value, QuadraticSum._make(psi), bound, singular, scenarios.root)

        matrices = psi.matrix[:, :, None]
        is_same_model = xp.eye(self.model_count, dtype=bound.dtype)[:, None, :, None]
        block_diagonal = (matrices * is_same_model).reshape(moments.covariance.shape)
        psi = Quadratic(block_diagonal, psi.centre.ravel(), xp.asarray(psi.offset).sum())
        return Evaluation(value, psi, bound, singular, scenarios.root)

    def evaluate_scenarios(self, moments: Moments) -> Evaluation:
        """The evaluation of each scenario by itself, as a batch."""
        by_scenario = self.moments_by_scenario(moments)
        xp = array_namespace(by_scenario.mean)
        return _map_over_batch(
            xp, Objective.evaluate, self.scenario_objectives, by_scenario, self.ts
        )

    def moments_by_scenario(self, moments: Moments) -> Moments:
        """A batch with the moments of each scenario's model."""
        mean, covariance = moments
        xp = array_namespace(mean)
        if mean.ndim == 1:  # The rows lie side by side, so each model has a diagonal block.
            mean = mean.reshape(self.model_count, -1)
            blocks = covariance.reshape(self.model_count, mean.shape[1], self.model_count, -1)
            covariance = xp.diagonal(blocks, axis1=0, axis2=2).transpose(2, 0, 1)
        t_count = len(self.ts) // self.model_count
        return Moments(xp.repeat(mean, t_count, 0), xp.repeat(covariance, t_count, 0))

    def hessian(
        self, moments: Moments, t: np.ndarray | float, evaluation: Evaluation
    ) -> RowHessian:
        """Minus the Hessian of the compound's phi / bound in the masses."""
        scenarios = self.evaluate_scenarios(moments)
        return self.weighted_hessian(moments, scenarios, self.weights / evaluation.bound)

    def weighted_hessian(
        self, moments: Moments, scenarios: Evaluation, weights: np.ndarray
    ) -> RowHessian:
        """Minus the Hessian, in the masses, of a weighted sum of the scenarios' phi.

        Args:
            moments: The moments of the design.
            scenarios: The result of `evaluate_scenarios` for those moments.
            weights: The multiple of each scenario's phi, in place of the compound's own weights.
        """
        # Only a scenario without weight can be singular here, so any bound will do for it.
        bounds = np.where(scenarios.singular, 1, scenarios.bound)
        hessian = self.scenario_objectives.transformed_hessian(
            self.moments_by_scenario(moments), self.ts, scenarios._replace(bound=bounds)
        )
        # Each scenario's Hessian is that of phi / bound, so the bound is multiplied back in.
        hessian = hessian._replace(scales=hessian.scales * weights * bounds)
        # Near a singular H, the Hessian spans too many orders of magnitude to be interpolated.
        if self.model_count == 1 and len(self.ts) > 2 and not self.rank_deficient:
            return InterpolatedHessian(hessian, hessian.centre.shape[-1])
        return hessian


class QuadraticSum(Quadratic):
    """The sum of a batch of quadratics, one for each model, each in its own model's row."""

    def __call__(self, rows: Array) -> Array:
        """The value at each row, where a row holds the models' rows side by side."""
        by_model = rows_by_scenario(np.asarray(rows), *self.centre.shape)
        return super().__call__(by_model).sum(0)


def _sum_of_quadratics(
    weights: Array, matrices: Array, centres: Array, offsets: Array
) -> Quadratic:
    """The weighted sum of a batch of quadratics as one quadratic, by completing the square."""
    xp = array_namespace(matrices)
    matrices = weights[..., None, None] * matrices
    matrix = matrices.sum(-3)
    centre = centres[..., 0, :]
    if weights.shape[-1] > 1:
        # The sum is least at the first centre plus the solution of matrix @ step = right_side.
        right_side = matmul(matrices, (centres - centre[..., None, :])[..., None]).sum(-3)
        # The matrix may be singular, so a ridge at the level of rounding is added to it.
        ridge = 4 * EPSILON * diagonal(matrix).sum(-1) + 1e-300
        inverse_cholesky, _ = whiten(matrix + ridge[..., None, None] * xp.eye(matrix.shape[-1]))
        step = matmul(inverse_cholesky.mT, matmul(inverse_cholesky, right_side))[..., 0]
        centre = centre + step
    deviations = centres - centre[..., None, :]
    spread = (matrices * outer(deviations, deviations)).sum((-3, -2, -1))
    return Quadratic(matrix, centre, spread + (weights * offsets).sum(-1))


def _map_over_batch(
    xp: ModuleType, function: Callable[..., _Result], *arguments: object
) -> _Result:
    """Apply a function along the first axis: NumPy takes the batch as it is, and JAX by vmap."""
    if xp is np:
        return function(*arguments)
    import jax

    return jax.vmap(function)(*arguments)


def _stack(items: list[Any], repeats: int) -> Any:
    """Stack arrays, or named tuples of them, with each item repeated along a new first axis."""
    first = items[0]
    if first is None:
        return None
    if isinstance(first, tuple):
        fields = [_stack(list(parts), repeats) for parts in zip(*items, strict=True)]
        return type(first)(*fields)
    return np.repeat(np.array(items), repeats, 0)


def _take(batch: Any, index: int | np.ndarray) -> Any:
    """Index the first axis of an array, or of every array in a named tuple."""
    if batch is None:
        return None
    if isinstance(batch, tuple):
        fields = [_take(part, index) for part in batch]
        return type(batch)(*fields)
    return batch[index]
