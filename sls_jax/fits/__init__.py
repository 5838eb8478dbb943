"""The analysis of an experiment: estimates of the parameters and of the asymmetry t.

`api.fit` is the entry point. It reads the runs (`data`), fits them by ordinary least squares
(`ols`), moves to the second-order estimate (`estimators`), and returns a `result.Fit`. Both stages
minimise their nonlinear sums of squares with `least_squares`. `diagnostics` chooses its warnings
from the tests in `outliers`, `goodness_of_fit` and `heteroscedasticity`. `asymmetry` estimates t.
docs/fits.md explains the methods.
"""
