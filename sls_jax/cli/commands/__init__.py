"""The subcommands of sls-jax, one function for each.

Typer makes a command's name, options and help from its function's name, parameters and docstring.
So those are text that users see, and the module's docstring explains the code.
"""
