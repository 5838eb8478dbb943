"""Several models on the same settings as one space, with their rows side by side."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.hardware import require_memory
from ..criteria.hessians import rows_by_scenario
from ..criteria.moments import Moments
from ..designs.design import Design
from ..kernels.interface import MatrixStore, Store
from .interface import Record, Space, checked_space


class StackedRows(MatrixStore):
    """Its moments are a batch, with those of each model alone."""

    def __init__(self, stores: Sequence[Store]) -> None:
        super().__init__(np.hstack([store.all_rows for store in stores]))
        self._stores = stores

    def moments(self, rows: np.ndarray, weights: np.ndarray) -> Moments:
        return Moments.of(self._split(rows), weights)

    @cached_property
    def spanning_ids(self) -> np.ndarray:
        ids = self._stores[0].spanning_ids
        for _ in self._stores:
            sizes = np.linalg.svd(self._split(self.rows(ids)), compute_uv=False)[:, -1]
            more = np.union1d(ids, self._stores[int(sizes.argmin())].spanning_ids)
            if sizes.min() > 0.1 or len(more) == len(ids):
                break
            ids = more
        return ids

    def _split(self, rows: np.ndarray) -> np.ndarray:
        return rows_by_scenario(rows, len(self._stores), self._stores[0].dimension)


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
        """The design as the first model sees it, or an error if it leaves that model's space."""
        return self._first.validate_design(design)

    def record(self, most: int) -> Record:
        """The first model, for a file."""
        return self._first.record(most)

    def identity(self) -> list[object]:
        """The identities of all the models, one after another."""
        return [part for model in self._models for part in model.identity()]

    def definition(self) -> list[object]:
        """The definitions of all the models, one after another."""
        return [part for model in self._models for part in model.definition()]


class StackedModels(JointSpace):
    """Several models on one list of settings. A kernel needs their rows `as_one` model's."""

    def __init__(self, models: Sequence[Space], as_one: bool) -> None:
        super().__init__(models)
        first = self._first
        self.settings = first.settings
        width = len(models) * first.q
        needed = 8 * width * (3 * first.size + 24 * width * as_one)
        require_memory(needed, f"{len(models):,} models", 'Use fewer, or method="auto".')
        self.store = StackedRows([model.store for model in models])
        if as_one:
            self.store = MatrixStore(self.store.all_rows)

    def __repr__(self) -> str:
        return f"{len(self._models):,} models like {self._first}"

    def points_at(self, ids: np.ndarray) -> np.ndarray:
        """The first model's gradients at these settings."""
        return self._first.points_at(ids)

    def design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        """The first model's design with these weights at these settings."""
        return self._first.design(ids, weights)


def checked_models(space: object, listed: bool = True) -> list[Space]:
    """One space, or a list of models on the same settings."""
    if not isinstance(space, list | tuple):
        return [checked_space(space, listed)]
    if not space:
        raise ValueError("the list of models is empty: give at least one.")
    first, *others = models = [checked_space(each, listed) for each in space]
    for number, model in enumerate(others, 1):
        if first.settings is None or model.settings is None:
            raise ValueError(
                "a list must hold regression models on the same settings, so that one design can "
                f"serve them all, and {model if model.settings is None else first} has no settings."
            )
        is_alike = (first.is_continuous, first.levels or {}) == (
            model.is_continuous,
            model.levels or {},
        )
        if not (is_alike and np.array_equal(first.settings, model.settings)):
            raise ValueError(
                f"models 0 and {number} are on different settings: give all the same grid."
            )
        if model.names != first.names:
            raise ValueError(
                f"models 0 and {number} have the parameters {first.names} and {model.names}: "
                "give guesses of the same theta, in the same order."
            )
    return models
