"""The gradient of a mean function, also where it cancels or is only a limit."""
