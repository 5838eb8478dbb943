"""Newton's method where the points can move too."""
