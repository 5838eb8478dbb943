"""Tell the programs of users' functions apart, down to the arrays that they close over."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Program(NamedTuple):
    """JAX may leave large constants out of the text. They are the user's arrays, and not copies."""

    text: str
    constants: list[jax.Array]

    @classmethod
    def of(cls, function: jax.stages.Wrapped, argument: np.ndarray) -> "Program":
        found = function.trace(argument)
        return cls(found.lower().as_text(), list(_constants(found.jaxpr)))

    def digest(self) -> str:
        """It changes if the user writes into one of the arrays."""
        digest = hashlib.sha256(self.text.encode())
        for each in self.constants:
            is_key = jax.dtypes.issubdtype(getattr(each, "dtype", float), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(each) if is_key else each).tobytes())
        return digest.hexdigest()


def _constants(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[jax.Array]:
    if isinstance(jaxpr, ClosedJaxpr):
        yield from jaxpr.consts
        jaxpr = jaxpr.jaxpr
    atoms = [*jaxpr.outvars, *(x for step in jaxpr.eqns for x in step.invars)]
    yield from (x.val for x in atoms if isinstance(x, Literal))
    for inner in jax.tree.leaves([step.params for step in jaxpr.eqns]):
        if isinstance(inner, Jaxpr | ClosedJaxpr):
            yield from _constants(inner)
