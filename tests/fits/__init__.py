"""Tests of sls_jax.fits."""
