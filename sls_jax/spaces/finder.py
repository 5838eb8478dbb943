"""Recognise rows that have been through a file, which may have rounded them."""

import numpy as np

from ..base.twofold import power_above

# A spreadsheet may keep ten digits of a number; such a row still counts as its original.
_SAME_ROW = 1e-9
# But only if every other row is this many times further off, or it might be either.
_CLEAR_LEAD = 100


class Finder:
    def __init__(self, rows: np.ndarray) -> None:
        from scipy.spatial import KDTree

        rows = rows.reshape(len(rows), -1)
        self._scales = power_above(np.maximum(rows.max(0), -rows.min(0)))
        self._tree = KDTree(rows / self._scales, balanced_tree=False)

    def find(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place of the nearest original to each row, and whether it is that row."""
        tree = self._tree
        with np.errstate(over="ignore"):
            rows = np.clip(rows.reshape(len(rows), -1) / self._scales, -4, 4)
        distances, places = tree.query(rows, p=np.inf)
        found = distances <= _SAME_ROW
        for k in np.flatnonzero(found & (distances > 0)):
            near = tree.data[tree.query_ball_point(rows[k], _CLEAR_LEAD * distances[k], p=np.inf)]
            # Originals that agree to the 15 digits of a spreadsheet are as good as each other.
            found[k] = np.ptp(near, axis=0).max() <= 1e-14
        return places, found
