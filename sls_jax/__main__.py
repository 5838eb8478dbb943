"""`python -m sls_jax` is the command `sls-jax`."""

from .cli.main import main

main()
