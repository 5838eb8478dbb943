"""Several models on the same settings as one space, so that one design can serve them all.

The models are usually one mean function at several guesses of theta. A model's *row* at a setting
is its gradient there, in the coordinates that solvers work in. Here the rows of all the models lie
side by side, so a setting has q entries for each model. A *store* holds such rows.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ..base.hardware import require_memory
from ..criteria.hessians import rows_by_scenario
from ..criteria.moments import Moments
from ..designs.design import Design
from ..kernels.interface import MatrixStore, Store
from .interface import Record, Space, checked_space

# Some rows of a model span its q dimensions well if their smallest singular value is above this.
_MIN_SINGULAR_VALUE = 0.1


def checked_models(space: object, listed: bool = True) -> list[Space]:
    """A user's argument as a list: one space, or models with the same settings and parameters."""
    if not isinstance(space, list | tuple):
        return [checked_space(space, listed)]
    if not space:
        raise ValueError("the list of models is empty: give at least one.")
    models = [checked_space(model, listed) for model in space]
    first = models[0]
    for number, model in enumerate(models[1:], 1):
        if first.settings is None or model.settings is None:
            raise ValueError(
                "a list must hold regression models on the same settings, so that one design can "
                f"serve them all, and {model if model.settings is None else first} has no settings."
            )
        has_same_settings = (
            first.is_continuous == model.is_continuous
            and (first.levels or {}) == (model.levels or {})
            and np.array_equal(first.settings, model.settings)
        )
        if not has_same_settings:
            raise ValueError(
                f"models 0 and {number} are on different settings: give all the same grid."
            )
        if model.names != first.names:
            raise ValueError(
                f"models 0 and {number} have the parameters {first.names} and {model.names}: "
                "give guesses of the same theta, in the same order."
            )
    return models


class JointSpace(Space):
    """Several models on the same factors as one space, whose designs belong to the first model.

    A subclass gives it a store, in which the rows of all the models lie side by side.
    """

    def __init__(self, models: Sequence[Space]) -> None:
        self._models = models
        self._first = models[0]
        self.basis = self._first.basis
        self.factor_names = self._first.factor_names
        self.levels = self._first.levels

    def validate_design(self, design: Design) -> Design:
        """The design under the first model, or a ValueError if it leaves that model's space."""
        return self._first.validate_design(design)

    def record(self, max_entries: int) -> Record:
        """The first model, for a file."""
        return self._first.record(max_entries)

    def identity(self) -> list[object]:
        """The identities of all the models, one after another."""
        return [part for model in self._models for part in model.identity()]

    def definition(self) -> list[object]:
        """The definitions of all the models, one after another."""
        return [part for model in self._models for part in model.definition()]


class StackedModels(JointSpace):
    """Several models on one finite list of settings.

    Args:
        models: The models.
        as_one: Whether the store treats the long rows as those of one large model, as a JAX kernel
            needs. Otherwise its moments are a batch, with those of each model alone.
    """

    def __init__(self, models: Sequence[Space], as_one: bool) -> None:
        super().__init__(models)
        self.settings = self._first.settings
        width = len(models) * self._first.q
        needed_bytes = 3 * 8 * self._first.size * width
        if as_one:  # The moments of the one large model are width x width.
            needed_bytes += 24 * 8 * width**2
        require_memory(needed_bytes, f"{len(models):,} models", 'Use fewer, or method="auto".')
        self.store = StackedRows([model.store for model in models])
        if as_one:
            self.store = MatrixStore(self.store.all_rows)

    def __repr__(self) -> str:
        return f"{len(self._models):,} models like {self._first}"

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """The first model's gradients at the settings with these ids."""
        return self._first.points_at(ids)

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        """The first model's design with these weights at the settings with these ids."""
        return self._first.design(ids, weights)


class StackedRows(MatrixStore):
    """A store that holds the rows of several models' stores side by side."""

    def __init__(self, stores: Sequence[Store]) -> None:
        super().__init__(np.hstack([store.all_rows for store in stores]))
        self._stores = stores

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The moments of each model alone, as a batch."""
        return Moments.of(self._rows_by_model(rows), weights)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        """The ids of a few settings whose rows span all q dimensions in every model.

        They begin as the first model's. The model that they span worst then adds its own, until all
        are spanned well, or until that model has none to add.
        """
        ids = self._stores[0].spanning_ids
        for _ in self._stores:
            rows = self._rows_by_model(self.rows(ids))
            smallest_values = np.linalg.svd(rows, compute_uv=False)[:, -1]
            worst = self._stores[int(smallest_values.argmin())]
            more_ids = np.union1d(ids, worst.spanning_ids)
            if smallest_values.min() > _MIN_SINGULAR_VALUE or len(more_ids) == len(ids):
                break
            ids = more_ids
        return ids

    def _rows_by_model(self, rows: np.ndarray) -> Float[np.ndarray, "models n q"]:
        return rows_by_scenario(rows, len(self._stores), self._stores[0].dimension)
