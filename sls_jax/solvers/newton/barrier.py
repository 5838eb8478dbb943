"""Mehrotra's corrector, which drives the products of positive unknowns and their slacks to zero."""

import numpy as np


def reach(positive: np.ndarray, change: np.ndarray, share: float = 0.995) -> float:
    """The longest step, up to 1, that uses no more than `share` of the way to zero."""
    return share / max(share, float(-(change / positive).min()))


def aimed_products(
    positive: np.ndarray, slack: np.ndarray, affine: np.ndarray, least: float, target: float
) -> np.ndarray:
    """What a step should make of each product, given the `affine` step that aims all at zero.

    Their sum stays above `least`: closing the barrier faster than the gap would trap a needed
    unknown at zero.
    """
    room, affine_slack = positive @ slack, -slack * (1 + affine / positive)
    left = (positive + reach(positive, affine, 1) * affine) @ (
        slack + reach(slack, affine_slack, 1) * affine_slack
    )
    centring = max(room * (left / room) ** 3, min(least, room), target / 4)
    return np.asarray(centring / len(positive) - affine * affine_slack)


def moved_slack(
    positive: np.ndarray, slack: np.ndarray, change: np.ndarray, products: np.ndarray
) -> np.ndarray:
    slack_change = (products - slack * change) / positive - slack
    return np.asarray(slack + reach(slack, slack_change) * slack_change)
