"""Work over the points of a cube, which are computed and never listed."""
