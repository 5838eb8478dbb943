"""How a command ends: every failure becomes a message and an exit status."""

import os
import re
import sys
from typing import NamedTuple

# The exit statuses. That of SIGTERM is in `base.termination`.
SUCCESS = 0
FAILURE = 1  # A solver did not converge, a check failed, or a design is not optimal.
BAD_INPUT = 2
INTERNAL_ERROR = 3
INTERRUPTED = 130  # Ctrl-C.

# XLA's errors begin with a code in capitals, which tells them from text that a user gave. Gloo and
# NCCL are the libraries that connect processes on CPUs and on GPUs.
_OUT_OF_MEMORY = re.compile(r"\bRESOURCE_EXHAUSTED: ")
_LOST_CONNECTION = re.compile(r"\b[A-Z_]{5,}: .*(Gloo|NCCL)", re.DOTALL)


class CommandExit(NamedTuple):
    """The way in which a command ended.

    A command may have several processes, on one host or on many. The status is the first field, so
    that `max` of their exits is the one with the highest status.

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
        """The exit for an exception. Under SLS_JAX_DEBUG, the exception is raised again."""
        # A bug can raise a ValueError as bad input does, so debugging raises those again too.
        if os.environ.get("SLS_JAX_DEBUG"):
            raise error
        text = str(error)
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(text):
            return cls(BAD_INPUT, "out of memory. Use a smaller problem, or free some.")
        # XLA reports a lost connection as a ValueError too.
        if isinstance(error, ValueError | OSError) and not _LOST_CONNECTION.search(text):
            return cls(BAD_INPUT, text)
        message = f"a fault in sls-jax: {error!r}. SLS_JAX_DEBUG=1 shows where."
        return cls(INTERNAL_ERROR, message, may_be_secondary=True)

    def print_message(self) -> None:
        """Print the error, if there is one, on standard error."""
        if self.message:
            print(f"error: {self.message}", file=sys.stderr, flush=True)
