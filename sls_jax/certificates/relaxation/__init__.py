"""Upper bounds on the optimum for binary cubes, without a scan.

`dual` gives a bound for any multipliers, `descent` lowers it, and `optima` keeps the results.
`certifier` turns them into the optimality gap of a design. The first two need SciPy, so nothing is
imported here.
"""
