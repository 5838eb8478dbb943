"""Upper bounds on the optimum for constrained cubes that are too large to scan."""
