"""The sls-jax command: arguments and printing, and no mathematics.

Commands import the engine inside their functions, so that --help does not wait for JAX.
"""
