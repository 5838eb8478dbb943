"""How a command ends: every failure becomes a message and an exit status."""

import os
import sys
from typing import NamedTuple

# The exit statuses. That of SIGTERM is in `base.termination`.
SUCCESS = 0
FAILURE = 1  # A solver did not converge, a check failed, or a design is not optimal.
BAD_INPUT = 2
INTERNAL_ERROR = 3
INTERRUPTED = 130  # Ctrl-C.


class CommandExit(NamedTuple):
    """The way in which a command ended. Exits are ordered by their status first.

    Attributes:
        status: The exit status.
        message: The error to show, if there is one.
        may_be_secondary: Whether the end of another process could have caused this exit.
    """

    status: int
    message: str = ""
    may_be_secondary: bool = False

    @classmethod
    def of_error(cls, error: Exception) -> "CommandExit":
        """The exit for an exception. Under SLS_JAX_DEBUG, an internal error is raised again."""
        text = str(error)
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
            return cls(BAD_INPUT, "out of memory. Use a smaller problem, or free some.")
        # XLA reports a lost connection as a ValueError too.
        is_lost_connection = "Gloo" in text or "NCCL" in text
        if isinstance(error, ValueError | OSError) and not is_lost_connection:
            return cls(BAD_INPUT, text)
        if os.environ.get("SLS_JAX_DEBUG"):
            raise error
        message = f"a fault in sls-jax: {error!r}. SLS_JAX_DEBUG=1 shows where."
        return cls(INTERNAL_ERROR, message, may_be_secondary=True)

    def print_message(self) -> None:
        """Print the error, if there is one, on standard error."""
        if self.message:
            print(f"error: {self.message}", file=sys.stderr, flush=True)
