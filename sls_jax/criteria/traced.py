"""A user's function of the information matrix H, traced by JAX and checked for use as a criterion.

`trace_criterion` differentiates and compiles the function. A `ProgramFingerprint` identifies its
program, down to the arrays that it closes over, so that one function is compiled once and a
checkpoint is not resumed under another. `require_concave` tests that the function is concave and
increasing, on which every certificate rests.

The function takes H in the user's units, but `score` receives the *whitened targets*: a square
matrix C with C'C = H^-1. The *whitened gradient* is the function's gradient in coordinates where H
is the identity, and a *root* of a matrix M is any R with R R' = M.
"""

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
from ..base.hardware import float64_for
from .basis import Basis
from .hessians import FiniteDifferenceHessian, WhitenedHessian
from .interface import Criterion, Objective, WhitenedDesign
from .moments import per_matrix

_Pair: TypeAlias = tuple[Array, Array]
# A function that takes H, in the user's units, to phi and the gradient of phi.
ValueAndGradient: TypeAlias = Callable[[Array], _Pair]

# The matrices that one compiled call has room for.
_BATCH_SIZE = 64
# The pairs of neighbouring matrices on which a function is tested.
_TEST_PAIRS = 64
# The criteria that were used last, oldest first, by the digest of their programs.
_CACHED_CRITERIA: dict[str, "TracedCriterion"] = {}
_MAX_CACHED_CRITERIA = 32


def trace_criterion(function: Callable[[Array], Array], q: int) -> "TracedCriterion":
    """The criterion of a user's function of a q x q matrix, from the cache if its program is there.

    Raises:
        ValueError: If JAX cannot differentiate the function, or its result is not one number.
    """

    # This function gives its name to the program, whose text feeds the digests of checkpoints.
    # To rename it, or to change what it traces, would make users' checkpoints unusable.
    def criterion(matrix: Array) -> Array:
        value = jnp.asarray(function(matrix))
        if value.size != 1 or value.dtype != matrix.dtype:
            raise ValueError(f"it gives {value.dtype}{list(value.shape)}, not one {matrix.dtype}")
        return value.reshape(())

    value_and_gradient = jax.jit(jax.value_and_grad(criterion))
    try:
        with float64_for():
            program = ProgramFingerprint.of(value_and_gradient, np.eye(q))
    except Exception as error:  # The user's code may raise anything.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"the custom function must take a {q} x {q} matrix to one number, using jax.numpy "
            f"alone: {cause}."
        ) from error

    digest = program.digest()
    traced = _CACHED_CRITERIA.pop(digest, None)
    # A cached criterion is stale if the user has since written into one of its arrays.
    if traced is None or traced.program.digest() != digest:
        traced = TracedCriterion(value_and_gradient, program)
    _CACHED_CRITERIA[digest] = traced
    if len(_CACHED_CRITERIA) > _MAX_CACHED_CRITERIA:
        del _CACHED_CRITERIA[next(iter(_CACHED_CRITERIA))]
    return traced


class TracedCriterion(Criterion):
    """A user's function of H with its gradient, compiled for one number of parameters.

    Attributes:
        program: The fingerprint of the traced function.
    """

    name = "custom"
    degree = 0  # The true degree is unknown, so the solvers treat phi as a logarithm.
    has_efficiency = False
    is_finite_when_singular = True
    has_exact_identity = True

    def __init__(self, value_and_gradient: ValueAndGradient, program: "ProgramFingerprint") -> None:
        self.program = program
        self._digest = program.digest()
        self._evaluate_batch = jax.jit(partial(_evaluate_in_turn, value_and_gradient))
        # One matrix at a time, since batched LAPACK calls can deadlock on CPU.
        score = jax.custom_batching.sequential_vmap(partial(_score_targets, value_and_gradient))
        self._score_on_device = jax.custom_jvp(lambda targets: score(targets)[:2])

        @self._score_on_device.defjvp
        def score_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
            """The score and its directional derivative, in which the root counts as constant."""
            value, root, gradient = score(primals[0])
            return (value, root), ((gradient * tangents[0]).sum(), jnp.zeros_like(root))

    def score(self, design: WhitenedDesign) -> tuple[Array, Array]:
        """The function's value and a root of its whitened gradient.

        A singular H is replaced by the identity, so that the user's function is not given it.
        """
        targets = design.targets
        xp = array_namespace(design.inverse_cholesky)
        is_usable = (design.pivots > 0).all(-1) & xp.isfinite(targets).all((-2, -1))
        identity = xp.eye(targets.shape[-1], dtype=targets.dtype)
        targets = xp.where(per_matrix(is_usable), targets, identity)
        if xp is not np:
            return self._score_on_device(targets)
        with np.errstate(all="ignore"):
            return _score_targets(self.value_and_gradient, targets)[:2]

    def identity(self, basis: Basis) -> list[object]:
        """The digest of the program, as it was when the function was traced."""
        return [self._digest]

    def change_coordinates(self, objective: Objective, change: np.ndarray) -> Objective:
        """The same objective for the rows z @ change, with a further allowance for rounding.

        The function receives H rounded in the user's units, and the condition number of H magnifies
        that rounding.
        """
        changed = super().change_coordinates(objective, change)
        targets = changed.targets.high
        row_norms = np.linalg.norm(np.linalg.inv(targets), axis=-1)
        condition = ((np.abs(targets) @ row_norms[..., None]) ** 2).sum((-2, -1))
        return replace(changed, rounding_error=changed.rounding_error + 8 * EPSILON * condition)

    def whitened_hessian(
        self, objective: Objective, change: np.ndarray, m: np.ndarray, t: np.ndarray | float
    ) -> WhitenedHessian:
        """Minus the Hessian of phi / bound in the masses, by differences of the JAX gradient."""
        to_user_units = np.linalg.inv(change.mT @ objective.targets.high)

        def gradient(matrices: np.ndarray) -> Array:
            _, gradients = self.value_and_gradient(to_user_units @ matrices @ to_user_units.mT)
            whitened = to_user_units.mT @ gradients @ to_user_units
            return np.nan_to_num(whitened + whitened.mT, posinf=0, neginf=0)

        return FiniteDifferenceHessian(gradient, m, t)

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """The function's values and gradients at a NumPy batch of H, in the user's units.

        The matrices go through a buffer of fixed size, so that one program serves every batch.
        """
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        results = np.empty((len(flat), 1 + flat[0].size))
        buffer = np.empty((_BATCH_SIZE, *flat[0].shape))
        with float64_for(), jax.ensure_compile_time_eval():
            for low in range(0, len(flat), _BATCH_SIZE):
                part = flat[low : low + _BATCH_SIZE]
                count = len(part)
                buffer[:count] = part
                results[low : low + count] = np.asarray(self._evaluate_batch(buffer, count))[:count]
        return results[:, 0].reshape(matrices.shape[:-2]), results[:, 1:].reshape(matrices.shape)


def _evaluate_in_turn(value_and_gradient: ValueAndGradient, matrices: Array, count: Array) -> Array:
    """A row with the value and then the flat gradient, for each of the first `count` matrices."""

    def fill_row(index: Array, results: Array) -> Array:
        row = jnp.asarray(results).at[index]
        value, gradient = value_and_gradient(matrices[index])
        return row.set(jnp.append(value, gradient))

    return jax.lax.fori_loop(0, count, fill_row, jnp.zeros((len(matrices), 1 + matrices[0].size)))


def _score_targets(
    value_and_gradient: ValueAndGradient, targets: Array
) -> tuple[Array, Array, Array]:
    """The function at H = (C'C)^-1, where C holds the whitened targets.

    Returns:
        The value, a root of its whitened gradient, and its gradient in C. Where the function is not
        finite, the root is zero, so that the design counts as singular.
    """
    xp = array_namespace(targets)
    to_user_units = xp.linalg.inv(targets)
    value, gradient = value_and_gradient(matmul(to_user_units, to_user_units.mT))
    whitened = matmul(to_user_units.mT, matmul(gradient + gradient.mT, to_user_units)) / 2
    is_finite = xp.isfinite(value) & xp.isfinite(whitened).all((-2, -1))
    whitened = xp.where(per_matrix(is_finite), whitened, 0)
    eigenvalues, eigenvectors = xp.linalg.eigh(whitened)
    root = eigenvectors * xp.sqrt(xp.maximum(eigenvalues, 0))[..., None, :]
    return xp.where(is_finite, value, -np.inf), root, -2 * matmul(whitened, to_user_units.mT)


class ProgramFingerprint(NamedTuple):
    """What tells the program of one traced function from that of every other.

    Attributes:
        text: The lowered program. JAX may leave large constants out of it.
        constants: The arrays that the function closes over. They are the user's, and not copies.
    """

    text: str
    constants: list[jax.Array]

    @classmethod
    def of(cls, function: jax.stages.Wrapped, argument: np.ndarray) -> "ProgramFingerprint":
        """The fingerprint of a jitted function, traced for an argument like this one."""
        traced = function.trace(argument)
        return cls(traced.lower().as_text(), list(_constants_of(traced.jaxpr)))

    def digest(self) -> str:
        """A hash of the text and the constants, which changes if the user writes into an array."""
        digest = hashlib.sha256(self.text.encode())
        for constant in self.constants:
            dtype = getattr(constant, "dtype", float)
            if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
                constant = jax.random.key_data(constant)
            digest.update(np.asarray(constant).tobytes())
        return digest.hexdigest()


def _constants_of(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[jax.Array]:
    """Every constant and literal of a program, and of the programs nested in it."""
    if isinstance(jaxpr, ClosedJaxpr):
        yield from jaxpr.consts
        jaxpr = jaxpr.jaxpr
    inputs = [atom for equation in jaxpr.eqns for atom in equation.invars]
    for atom in [*jaxpr.outvars, *inputs]:
        if isinstance(atom, Literal):
            yield atom.val
    for parameter in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if isinstance(parameter, Jaxpr | ClosedJaxpr):
            yield from _constants_of(parameter)


def require_concave(criterion: TracedCriterion, targets: np.ndarray, basis: Basis) -> None:
    """Refuse a function that is not concave and increasing on test matrices like the space's.

    Every gradient must be positive semidefinite and not zero, and the tangent plane at each matrix
    must lie above the values at all the others. That is a test, and no proof.

    Args:
        criterion: The traced function.
        targets: The targets that stand for the user's parameters in this basis.
        basis: The working coordinates of the space.

    Raises:
        ValueError: If the function fails the test, or cannot be tested on this space.
    """
    roots = _test_roots(basis.q)
    # The test matrices are in coordinates where equal masses on every point give H = I.
    to_user_units = np.linalg.solve(targets, _uniform_root(basis))
    matrices = roots @ roots.mT
    user_roots = to_user_units @ roots
    with np.errstate(all="ignore"):
        values, gradients = criterion.value_and_gradient(user_roots @ user_roots.mT)
        gradients = to_user_units.T @ (gradients + gradients.mT) @ to_user_units / 2

    # The condition number of H magnifies its rounding, as in `change_coordinates`.
    row_norms = np.linalg.norm(user_roots, axis=-1)
    conditions = ((np.abs(np.linalg.inv(user_roots)) @ row_norms[..., None]) ** 2).sum((1, 2))
    relative_errors = 64 * EPSILON * conditions
    is_accurate = relative_errors < 1e-3
    if is_accurate.sum() < _TEST_PAIRS:
        raise ValueError(
            "in these units H is too ill-conditioned for a custom function in float64: "
            "centre the factors, or use a built-in criterion."
        )
    _require_concave_at(
        matrices[is_accurate],
        roots[is_accurate],
        np.asarray(values)[is_accurate],
        np.asarray(gradients)[is_accurate],
        relative_errors[is_accurate],
    )


def _require_concave_at(
    matrices: np.ndarray,
    roots: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    relative_errors: np.ndarray,
) -> None:
    """Refuse values and gradients that no concave, increasing function has at these matrices.

    Args:
        matrices: The test matrices H.
        roots: For each H, a matrix R with R R' = H.
        values: The function's value at each H.
        gradients: Its gradient at each H.
        relative_errors: The rounding to allow at each H, as a fraction of the whitened gradient.
    """
    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
        raise ValueError(
            "the custom function, or its gradient, is not finite at a positive definite H."
        )
    eigenvalues = np.linalg.eigvalsh(roots.mT @ gradients @ roots)
    scales = np.abs(eigenvalues).sum(1)
    if (eigenvalues[:, 0] < -relative_errors * scales).any() or not scales.all():
        raise ValueError(
            "the custom function does not always grow with H, so its certificate would be false. "
            "It is maximised: for a variance, return its negative."
        )
    # Entry (a, b) of each table is about the tangent at matrix a, followed as far as matrix b.
    linear_terms = np.einsum("aij,bij->ab", gradients, matrices)
    tangent_rises = linear_terms - np.diag(linear_terms)[:, None]
    above_tangent = values - values[:, None] - tangent_rises
    relative_sizes = np.einsum("aij,bij->ab", np.linalg.inv(matrices), matrices)
    errors = relative_errors * scales + 8 * EPSILON * np.abs(values)
    if (above_tangent > errors + errors[:, None] * (1 + relative_sizes)).any():
        raise ValueError(
            "the custom function is not concave in H, so its certificate would be false. "
            "A logarithm or a root may mend it, as for det H."
        )


def _uniform_root(basis: Basis) -> np.ndarray:
    """A root of the mean of x x' over the space, in working coordinates."""
    try:
        return basis.prediction_targets[0].high
    except np.linalg.LinAlgError:  # This is a ValueError too, but has another cause.
        raise
    except ValueError:  # The points can be neither listed nor counted.
        raise ValueError(
            "a custom criterion is certified by a scan of every allowed point, and "
            f'{basis.q} unequal objects have too many: use "D", "A" or linear(K).'
        ) from None


def _test_roots(q: int) -> np.ndarray:
    """Roots of random positive definite matrices, followed by those of a close neighbour of each.

    The eigenvalues of the matrices lie between about 1e-3 and 200.
    """
    random = np.random.default_rng(0)
    eigenvectors = np.linalg.qr(random.normal(size=(_TEST_PAIRS, q, q)))[0]
    log_sizes = random.uniform(-1.5, 0.75, (_TEST_PAIRS, 1, 1))
    log_deviations = random.uniform(-0.75, 0.75, (_TEST_PAIRS, 1, q))
    spreads = random.uniform(0, 2, (_TEST_PAIRS, 1, 1))
    log_eigenvalues = log_sizes + log_deviations * spreads
    roots = eigenvectors * 10 ** (log_eigenvalues / 2)
    steps = random.normal(size=(_TEST_PAIRS, q, q)) / q**0.5
    # Every fourth neighbour is a multiple of its matrix. That exposes det H, which is convex along
    # such a ray, though it is concave in many other directions.
    steps[::4] = np.eye(q)
    return np.concatenate([roots, roots @ (np.eye(q) + steps / 20)])
