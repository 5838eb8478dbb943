"""Newton's method on a working set of points."""
