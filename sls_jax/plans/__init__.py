"""Plans, or exact designs: N whole runs that someone can carry out.

`api.plan` checks its arguments and returns a `result.Plan`. In between, `reference` finds the
optimum that the plan is measured against, and `driver` leads the search:

- `regions` and `factor_axes` say which runs a plan may use.
- `scoring` says what a plan is worth.
- `starts` and `large_cubes` make the first plans.
- `search` improves them by simulated annealing.
"""
