"""The sls-jax command: it reads arguments and prints results, and holds no mathematics.

`main` is the entry point, and `commands` has a function for each subcommand. `inputs` turns their
options into the library's objects, and `printing` and `outputs` deliver the results.

`--help` must not wait for JAX or anything else that is slow to import. So the commands import the
library, `inputs`, `outputs` and `solving` only inside their functions.
"""
