"""The paper's equations in plain NumPy. Nothing here comes from sls_jax."""

import numpy as np


def cube(q, levels=(0, 1)):
    """The points of the cube but the origin, with the first object varying fastest."""
    digits = np.indices([len(levels)] * q, np.int8).reshape(q, -1).T
    return np.array(levels, float)[digits[1:, ::-1]]


def masses(n, seed=0):
    """Seeded positive masses that sum to 1."""
    p = np.random.default_rng(seed).uniform(0.2, 1, n)
    return p / p.sum()


def moments(X, p):
    """G and g, the second and first moments of the points X under the masses p."""
    return X.T @ (p[:, None] * X), p @ X


def information(X, p, t):
    """The information matrix H = G - t g g'."""
    G, g = moments(X, p)
    return G - t * np.outer(g, g)


def parts(X, p, t, criterion):
    """phi, psi and the bound. The criterion is "D", "A", "I" or a matrix K."""
    H = information(X, p, t)
    inverse = np.linalg.inv(H)
    if isinstance(criterion, str) and criterion == "D":
        value = np.linalg.slogdet(H)[1]
        M = inverse
        bound = X.shape[1]
    else:
        if isinstance(criterion, str):
            weight = np.eye(len(H)) if criterion == "A" else X.T @ X / len(X)
        else:
            weight = criterion @ criterion.T
        bound = np.trace(weight @ inverse)
        value = -bound
        M = inverse @ weight @ inverse
    centred = X - p @ X
    psi = (1 - t) * ((X @ M) * X).sum(1) + t * ((centred @ M) * centred).sum(1)
    return value, psi, bound


def iterate(X, p, t, criterion, steps=10**6, delta=0.0):
    """Section 3.2: the masses, and the number of steps taken."""
    for step in range(steps):
        _, psi, bound = parts(X, p, t, criterion)
        if psi.max() - bound <= delta:
            return p, step
        p = p * psi / bound
        p = p / p.sum()  # It is 1 in theory, but for large t its rounding error grows.
    return p, steps


def certificate(X, design, t, criterion):
    """The value, the gap and the bound of a design over the points X."""
    both = np.vstack([X, design.points])
    p = np.append(np.zeros(len(X)), design.weights)
    if isinstance(criterion, str) and criterion == "I":
        criterion = np.linalg.cholesky(X.T @ X / len(X))
    value, psi, bound = parts(both, p, t, criterion)
    return value, psi[: len(X)].max() - bound, bound


def assert_certified(X, solution, criterion, tol=1e-10):
    """Assert that a solution is optimal over the points X, and that its value and gap are true."""
    weights = solution.design.weights
    value, gap, bound = certificate(X, solution.design, solution.t, criterion)
    assert solution.converged
    assert weights.min() >= 0
    assert abs(weights.sum() - 1) < 1e-12
    assert gap <= (tol + 1e-12) * bound
    assert abs(solution.gap - max(gap, 0)) <= 1e-11 * bound
    assert abs(solution.value - value) <= 1e-11 * bound
