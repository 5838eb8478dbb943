"""The kernels for a cube, whose points are computed from their ids and never listed."""
