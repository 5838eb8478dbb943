"""Tests of sls_jax.designs."""
