"""Teach JAX to carry an objective, which is defined where JAX may not be imported."""

import jax

from .compound import CompoundObjective
from .interface import Objective

jax.tree_util.register_dataclass(Objective)
jax.tree_util.register_dataclass(CompoundObjective)
