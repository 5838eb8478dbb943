"""Registers the objectives as JAX pytrees, so that compiled functions can take them as arguments.

Import this module for its effect. It stands apart from the classes because their modules must load
without importing JAX.
"""

import jax

from .compound import CompoundObjective
from .interface import Objective

jax.tree_util.register_dataclass(Objective)
jax.tree_util.register_dataclass(CompoundObjective)
