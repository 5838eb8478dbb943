"""Tell the programs of users' functions apart, down to the arrays that they close over."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..base.algebra import EPSILON, Array, array_namespace, matmul
from .basis import Basis
from .hessians import FiniteDifferenceHessian, WhitenedHessian
from .interface import Criterion, Objective, WhitenedDesign
from .moments import per_matrix


class ProgramFingerprint(NamedTuple):
    """JAX may leave large constants out of the text. They are the user's arrays, and not copies."""

    text: str
    constants: list[jax.Array]

    @classmethod
    def of(cls, function: jax.stages.Wrapped, argument: np.ndarray) -> "ProgramFingerprint":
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


_Pair: TypeAlias = tuple[Array, Array]
# It gives a value and its gradient.
ValueAndGradient: TypeAlias = Callable[[Array], _Pair]
_BATCH, _MOST_KEPT = 64, 32
# By the digest of their programs, so that a function is compiled once.
_KEPT: dict[str, "TracedCriterion"] = {}


class TracedCriterion(Criterion):
    name, degree, has_efficiency = "custom", 0, False
    is_finite_when_singular = True

    def __init__(self, sloped: ValueAndGradient, program: ProgramFingerprint) -> None:
        self.program, self._digest = program, program.digest()
        self._batch = jax.jit(partial(_in_turn, sloped))
        # One at a time, since batched LAPACK calls can deadlock on CPU.
        once = jax.custom_batching.sequential_vmap(partial(_scored, sloped))
        self._on_device = jax.custom_jvp(lambda targets: once(targets)[:2])

        @self._on_device.defjvp
        def slope(at: tuple[Array], along: tuple[Array]) -> tuple[_Pair, _Pair]:
            value, root, gradient = once(at[0])
            return (value, root), ((gradient * along[0]).sum(), jnp.zeros_like(root))

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        targets, xp = design.targets, array_namespace(design.inverse_cholesky)
        is_usable = (design.pivots > 0).all(-1) & xp.isfinite(targets).all((-2, -1))
        identity = xp.eye(targets.shape[-1], dtype=targets.dtype)
        targets = xp.where(per_matrix(is_usable), targets, identity)
        if xp is not np:
            return self._on_device(targets)
        with np.errstate(all="ignore"):
            return _scored(self.value_and_gradient, targets)[:2]

    def identity(self, basis: Basis) -> list[object]:
        return [self._digest]

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        """Each entry of H is rounded in the user's units, which costs its condition number."""
        local = super().change_coordinates(objective, change)
        lengths = np.linalg.norm(np.linalg.inv(local.targets.high), axis=-1)
        reach = (np.abs(local.targets.high) @ lengths[..., None]) ** 2
        return replace(
            local, rounding_error=local.rounding_error + 8 * EPSILON * reach.sum((-2, -1))
        )

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        factor = np.linalg.inv(change.mT @ objective.targets.high)

        def gradient(matrices: np.ndarray) -> Array:
            slopes = factor.mT @ self.value_and_gradient(factor @ matrices @ factor.mT)[1] @ factor
            return np.nan_to_num(slopes + slopes.mT, posinf=0, neginf=0)

        return FiniteDifferenceHessian(gradient, m, t)

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        found, block = np.empty((len(flat), 1 + flat[0].size)), np.empty((_BATCH, *flat[0].shape))
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            for low in range(0, len(flat), _BATCH):
                count = len(part := flat[low : low + _BATCH])
                block[:count] = part
                found[low : low + count] = np.asarray(self._batch(block, count))[:count]
        return found[:, 0].reshape(matrices.shape[:-2]), found[:, 1:].reshape(matrices.shape)


def trace_criterion(function: Callable[[Array], Array], q: int) -> TracedCriterion:
    def criterion(matrix: Array) -> Array:
        value = jnp.asarray(function(matrix))
        if value.size != 1 or value.dtype != matrix.dtype:
            raise ValueError(f"it gives {value.dtype}{list(value.shape)}, not one {matrix.dtype}")
        return value.reshape(())

    sloped = jax.jit(jax.value_and_grad(criterion))
    try:
        with jax.enable_x64(True):
            program = ProgramFingerprint.of(sloped, np.eye(q))
    except Exception as error:  # The user's code may raise anything.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"the custom function must take a {q} x {q} matrix to one number, using jax.numpy "
            f"alone: {cause}."
        ) from error
    kept = _KEPT.pop(digest := program.digest(), None)
    _KEPT[digest] = (
        kept if kept and kept.program.digest() == digest else TracedCriterion(sloped, program)
    )
    if len(_KEPT) > _MOST_KEPT:
        del _KEPT[next(iter(_KEPT))]
    return _KEPT[digest]


def _in_turn(sloped: ValueAndGradient, matrices: Array, count: Array) -> Array:
    """A row with the value and the gradient for each of the first matrices. One program for all."""

    def fill(k: Array, found: Array) -> Array:
        return jnp.asarray(found).at[k].set(jnp.append(*sloped(matrices[k])))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(matrices), 1 + matrices[0].size)))


def _scored(sloped: ValueAndGradient, targets: Array) -> tuple[Array, Array, Array]:
    """The value, a root of its whitened gradient, and its gradient in the targets.

    Where the function is not finite, the root is zero, so that the design counts as singular.
    """
    xp = array_namespace(targets)
    factor = xp.linalg.inv(targets)
    value, slope = sloped(matmul(factor, factor.mT))
    whitened = matmul(factor.mT, matmul(slope + slope.mT, factor)) / 2
    is_finite = xp.isfinite(value) & xp.isfinite(whitened).all((-2, -1))
    whitened = xp.where(per_matrix(is_finite), whitened, 0)
    sizes, axes = xp.linalg.eigh(whitened)
    root = axes * xp.sqrt(xp.maximum(sizes, 0))[..., None, :]
    return xp.where(is_finite, value, -np.inf), root, -2 * matmul(whitened, factor.mT)


_PAIRS = 64


def require_concave(objective: Objective, basis: Basis) -> None:
    """Every tangent must lie above every value, and no gradient may have a falling direction."""
    assert isinstance(objective.criterion, TracedCriterion)
    roots = _roots(basis.q)
    try:
        uniform_root = basis.prediction_targets[0].high
    except np.linalg.LinAlgError:
        raise
    except ValueError:  # The points can be neither listed nor counted.
        raise ValueError(
            "a custom criterion is certified by a scan of every allowed point, and "
            f'{basis.q} unequal objects have too many: use "D", "A" or linear(K).'
        ) from None
    # From coordinates in which equal masses on every point give H = I, to the user's.
    frame = np.linalg.solve(objective.targets.high, uniform_root)
    matrices, factors = roots @ roots.mT, frame @ roots
    with np.errstate(all="ignore"):
        values, slopes = objective.criterion.value_and_gradient(factors @ factors.mT)
        slopes = frame.T @ (slopes + slopes.mT) @ frame / 2
    reach = np.abs(np.linalg.inv(factors)) @ np.linalg.norm(factors, axis=-1)[..., None]
    noise = 64 * EPSILON * (reach**2).sum((1, 2))
    if (is_clear := noise < 1e-3).sum() < _PAIRS:
        raise ValueError(
            "in these units H is too ill-conditioned for a custom function in float64: "
            "centre the factors, or use a built-in criterion."
        )
    values, slopes, matrices, roots, noise = (
        np.asarray(x)[is_clear] for x in (values, slopes, matrices, roots, noise)
    )
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise ValueError(
            "the custom function, or its gradient, is not finite at a positive definite H."
        )
    sizes = np.linalg.eigvalsh(roots.mT @ slopes @ roots)
    scales = np.abs(sizes).sum(1)
    if (sizes[:, 0] < -noise * scales).any() or not scales.all():
        raise ValueError(
            "the custom function does not always grow with H, so its certificate would be false. "
            "It is maximised: for a variance, return its negative."
        )
    rises = np.einsum("aij,bij->ab", slopes, matrices)
    excess = values - values[:, None] - (rises - np.diag(rises)[:, None])
    errors = noise * scales + 8 * EPSILON * np.abs(values)
    spread = np.einsum("aij,bij->ab", np.linalg.inv(matrices), matrices)
    if (excess > errors + errors[:, None] * (1 + spread)).any():
        raise ValueError(
            "the custom function is not concave in H, so its certificate would be false. "
            "A logarithm or a root may mend it, as for det H."
        )


def _roots(q: int) -> np.ndarray:
    """Roots of matrices from 1e-3 to 30 times the identity, each with a close neighbour."""
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(_PAIRS, q, q)))[0]
    powers = random.uniform(-1.5, 0.75, (_PAIRS, 1, 1)) + random.uniform(
        -0.75, 0.75, (_PAIRS, 1, q)
    ) * random.uniform(0, 2, (_PAIRS, 1, 1))
    far = axes * 10 ** (powers / 2)
    steps = random.normal(size=(_PAIRS, q, q)) / q**0.5
    steps[::4] = np.eye(q)  # Plain growth shows a determinant, which is concave across it.
    return np.concatenate([far, far @ (np.eye(q) + steps / 20)])
