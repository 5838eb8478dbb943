"""Design spaces: the sets of points on which a design may put mass. `interface` defines `Space`."""
