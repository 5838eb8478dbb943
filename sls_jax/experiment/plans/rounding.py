"""Turn the weights of a design into whole numbers of runs."""

import numpy as np


def nearest_counts(weights: np.ndarray, runs: int) -> np.ndarray:
    """Plain rounding: round down, and give the spare runs to the largest remainders."""
    counts = np.floor(weights * runs).astype(int)
    counts[np.argsort(counts - weights * runs, kind="stable")[: runs - counts.sum()]] += 1
    return counts


def efficient_counts(weights: np.ndarray, runs: int) -> np.ndarray:
    """The efficient rounding of Pukelsheim and Rieder (1992), on the `runs` heaviest points."""
    heaviest = np.argsort(-weights, kind="stable")[: min(runs, np.count_nonzero(weights))]
    shares = weights[heaviest] / weights[heaviest].sum()
    given = np.ceil((runs - len(shares) / 2) * shares).astype(int)
    while given.sum() < runs:
        given[(given / shares).argmin()] += 1
    while given.sum() > runs:
        given[((given - 1) / shares).argmax()] -= 1
    counts = np.zeros(len(weights), int)
    counts[heaviest] = given
    return counts
