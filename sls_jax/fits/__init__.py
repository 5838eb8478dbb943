"""The analysis of an experiment: estimates of the parameters and of the asymmetry t.

`api.fit` is the entry point. It reads the runs (`data`), fits them by ordinary least squares
(`least_squares`), moves to the second-order estimate (`estimators`), and returns a `result.Fit`.
`diagnostics` chooses its warnings from the tests in `outliers`, `goodness_of_fit` and
`heteroscedasticity`. `asymmetry` estimates t. docs/fits.md explains the methods.
"""
