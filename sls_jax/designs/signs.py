"""Square matrices of +1 and -1 with large determinants.

At orders with no Hadamard matrix, the best that are known tend to be circulant blocks inside a thin
border. Few such matrices exist, so a short tabu search finds what one over all entries misses. A
Fourier transform splits each into small matrices, and a flipped diagonal changes one entry of each.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .hadamard import hadamard, has_hadamard

# A construction for this many runs more or fewer is still a good start.
NEAR = (0, -1, 1, -2, 2, -3)
_CYCLIC_ORDERS, _MOST_ORDER = range(13, 43), 1024
_MOST_BORDER, _STARTS, _STEPS_FOR_EACH_SIGN = 3, 24, 2


def sign_matrices(
    runs: int, columns: int, random: np.random.Generator
) -> Iterator[Float[np.ndarray, "n n"]]:
    """Of about `runs` rows and at least so many columns. The first row and column are +1."""
    for order in (runs + step for step in NEAR):
        if columns <= order <= _MOST_ORDER and has_hadamard(order):
            yield hadamard(order).astype(float)
    if runs in _CYCLIC_ORDERS and columns <= runs <= 1.25 * columns and not has_hadamard(runs):
        for block in range(max(3, runs // 7), runs // 2 + 1):
            for border in range(runs % block, _MOST_BORDER + 1, block):
                matrix = _searched(runs, block, border, random)
                yield matrix * matrix[0] * matrix[:, :1] * matrix[0, 0]


def _searched(order: int, block: int, border: int, random: np.random.Generator) -> np.ndarray:
    lines = np.arange(order)
    cycle, phase = np.divmod(lines - border, block)
    cycle = np.where(lines < border, lines, border + cycle)
    inner, size = np.outer(lines >= border, lines >= border), cycle[-1] + 1
    # Entries that must be equal share a name, and so a sign.
    names = (cycle[:, None] * size + cycle) * block + inner * ((phase - phase[:, None]) % block)
    names, owners = np.unique(names, return_inverse=True)
    rows, columns, lags = np.unravel_index(names, (size, size, block))

    frequencies = np.arange(block // 2 + 1)[:, None]
    repeats = np.where(2 * frequencies % block, 2, 1)  # With their conjugates.
    on_border = (frequencies == 0) * np.where((rows < border) & (columns >= border), block, 1)
    waves = np.exp(2j * np.pi * frequencies * lags / block)
    waves = np.where(np.minimum(rows, columns) < border, on_border, waves)
    parts = np.zeros((len(names), len(frequencies), size, size), complex)
    parts[np.arange(len(names)), :, rows, columns] = waves.T
    rest = 1e-7 * random.normal(size=parts.shape[1:])  # So that none is exactly singular.
    rest[1:, :border, :border] += np.eye(border)

    signs, starts = random.choice([-1.0, 1.0], (_STARTS, len(names))), np.arange(_STARTS)
    matrices = np.tensordot(signs, parts, 1) + rest
    values = np.linalg.slogdet(matrices)[1] @ repeats[:, 0]
    best, records, barred_until = signs.copy(), values.copy(), np.zeros(signs.shape)
    for step in range(min(_STEPS_FOR_EACH_SIGN * len(names), 400)):
        ratios = 1 - 2 * signs[:, None] * waves * np.linalg.inv(matrices)[:, :, columns, rows]
        gains = (repeats * np.log(np.abs(ratios) + 1e-30)).sum(1)
        is_open = (barred_until <= step) | (gains > (records - values + 1e-4)[:, None])
        flips = np.where(is_open, gains, -np.inf).argmax(1)
        values += gains[starts, flips]
        matrices -= 2 * signs[starts, flips, None, None, None] * parts[flips]
        signs[starts, flips] *= -1
        barred_until[starts, flips] = step + random.integers(3, 5 + len(names) // 8, _STARTS)
        best[values > records], records = signs[values > records], np.maximum(values, records)
    found = best[:, owners.reshape(order, order)]
    return np.asarray(found[np.linalg.slogdet(found)[1].argmax()])
