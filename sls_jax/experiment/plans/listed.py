"""Candidates as a region: a product of factors where they form one, and otherwise a pool."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...base.algebra import Array
from ...criteria.moments import Quadratic
from ...designs.design import Design
from ...spaces.interface import Space
from .factoring import factored
from .regions import Digits, Region, Runs

# A pool has this many candidates of each kind: the most promising, spread out, and random.
_POOL = 600


class Lookup(NamedTuple):
    """`places` has the row of `table` for each string of digits, or -1."""

    sizes: Int[np.ndarray, "factors"]
    strides: Int[np.ndarray, "factors"]
    places: Int[np.ndarray, "product"]
    table: Float[np.ndarray, "models n q"]

    @classmethod
    def of(cls, digits: Digits, tables: Sequence[np.ndarray]) -> "Lookup":
        sizes = digits.max(0) + 1
        strides, places = sizes.prod() // sizes.cumprod(), np.full(sizes.prod(), -1, np.int32)
        places[digits @ strides] = np.arange(len(digits))
        table = np.stack(tables) if tables[1:] else tables[0][None]
        return cls(sizes.astype(np.int32), strides.astype(np.int32), places, table)

    def rows(self, digits: Array, models: Array) -> tuple[Array, Array]:
        places = self.places[(digits * self.strides[None, None]).sum(-1)]
        return self.table[models[None, :, None], places[:, None]], places >= 0


class ListedRegion(Region):
    """The candidates with these `ids`, which have these digits."""

    coordinates: Lookup

    def __init__(self, models: Sequence[Space], ids: np.ndarray, digits: Digits) -> None:
        self._space, self._ids, self._digits = models[0], ids, digits
        is_all = len(ids) == self._space.size
        tables = [x.store.all_rows if is_all else x.store.rows(ids) for x in models]
        self.coordinates = Lookup.of(digits, tables)
        self.has_holes = len(self.coordinates.places) > len(ids)

    def runs(self, digits: Digits) -> Runs:
        ids = self._ids[self.coordinates.places[digits @ self.coordinates.strides]]
        return Runs(self._space.points_at(ids), self._space.settings_at(ids), ids)

    def digits_of(self, design: Design) -> Digits:
        return self._digits[self._index.nearest(design)]

    def draws(self, count: int, random: np.random.Generator) -> Digits:
        if count >= len(self._ids):  # Each at least once, in case none may repeat.
            return np.resize(random.permutation(self._digits), (count, self._digits.shape[1]))
        return self._digits[random.integers(len(self._ids), size=count)]

    @cached_property
    def _index(self) -> "_Index":
        return _Index(self._space, self._ids)


class _Index:
    """Finds candidates by one random combination of their entries, far sooner than a tree."""

    def __init__(self, space: Space, ids: np.ndarray) -> None:
        self._has_settings = space.settings is not None
        entries = _entries(space, ids)
        widths = entries.max(0) - entries.min(0)
        self._origin = entries[0]
        self._mix = np.random.default_rng(0).normal(size=len(widths)) / np.where(widths, widths, 1)
        keys = (entries - self._origin) @ self._mix
        self._order = np.argsort(keys)
        self._borders = (keys[self._order][1:] + keys[self._order][:-1]) / 2

    def nearest(self, design: Design) -> np.ndarray:
        entries = np.asarray(design.settings) if self._has_settings else design.points
        keys = (entries.reshape(len(entries), -1) - self._origin) @ self._mix
        return self._order[np.searchsorted(self._borders, keys)]


def listed_region(
    models: Sequence[Space],
    optimum: Design | None,
    psi: Quadratic | None,
    least: int,
    random: np.random.Generator,
) -> ListedRegion:
    """A pool has at least `least` candidates, the optimum's, and those where its psi is high."""
    space, ids = models[0], models[0].store.ids
    digits = factored(_entries(space, ids))
    is_few = len(ids) <= max(3 * _POOL, least) or optimum is None or psi is None
    if digits is not None and (not is_few or (digits.max(0) + 1).prod() == len(ids)):
        return ListedRegion(models, ids, digits)
    if not is_few:
        assert optimum is not None
        assert psi is not None
        ranked = np.argsort(-psi(space.store.all_rows), kind="stable")[: max(_POOL, least)]
        spread = space.store.scan(psi, _POOL).ids, random.permutation(ids)[:_POOL]
        own = _Index(space, ids).nearest(optimum), space.store.spanning_ids
        ids = np.unique(np.concatenate([*own, ranked, *spread]))
    return ListedRegion(models, ids, np.arange(len(ids))[:, None])


def _entries(space: Space, ids: np.ndarray) -> np.ndarray:
    settings = space.settings_at(ids)
    return space.points_at(ids) if settings is None else settings.reshape(len(ids), -1)
