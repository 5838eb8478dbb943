"""Tests of sls_jax.constructions."""
