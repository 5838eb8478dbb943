"""Teach JAX to carry an objective, which is defined where JAX may not be imported."""

import jax

from ..criteria.interface import Objective
from ..criteria.mixture import Mixture

jax.tree_util.register_dataclass(Objective)
jax.tree_util.register_dataclass(Mixture)
