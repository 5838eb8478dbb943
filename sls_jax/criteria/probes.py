"""Try a user's function on matrices like those of a space, since a certificate needs it concave."""

import numpy as np

from ..base.algebra import EPSILON
from .basis import Basis
from .interface import Objective
from .traced import Traced

_PAIRS = 64


def require_concave(objective: Objective, basis: Basis) -> None:
    """Every tangent must lie above every value, and no gradient may have a falling direction."""
    assert isinstance(objective.criterion, Traced)
    roots = _roots(basis.q)
    try:
        uniform_root = basis.predictions[0].high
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
        values, slopes = objective.criterion.on_host(factors @ factors.mT)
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
