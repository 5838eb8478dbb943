"""Upper bounds on the optimum for constrained cubes that are too large to scan.

`dual` computes a bound, and `certifier` turns it into the optimality gap of a design. `dual` needs
SciPy, so nothing is imported here.
"""
