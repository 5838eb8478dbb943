"""Tests of sls_jax.autodiff."""
