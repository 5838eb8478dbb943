"""The tests, in folders that mirror those of sls_jax."""
