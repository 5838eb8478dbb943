"""Independent answers that the tests and the benchmarks check sls_jax against.

These compute the answers, and import nothing from sls_jax:

    equations          The paper's equations in plain NumPy.
    high_precision     The same in 80 digits.
    batched_fits       The estimators of `fit`, for thousands of experiments at once.
    error_laws         Distributions of errors, for simulations.

These pose problems to sls_jax, and check what it says with arithmetic of their own:

    seeded_problems    Ill-conditioned problems in a laboratory's units.
    scenario_problems  The same with scenarios, prior runs, subsets and custom criteria.
    interval_problems  Models with narrow features on 1 to 6 intervals.
    cube_problems      The problems of the table of routes in docs/methods.md.
    known_plans        Plans whose best is known.
    simulated_fits     Simulated experiments that compare `fit` with OLS.
"""
