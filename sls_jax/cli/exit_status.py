"""How a command ends: every failure becomes a message and a status."""

import os
import sys
from typing import NamedTuple

BAD_INPUT, INTERNAL_ERROR, INTERRUPTED = 2, 3, 130


class CommandExit(NamedTuple):
    """`may_be_secondary` if the end of another process could have caused it."""

    status: int
    message: str = ""
    may_be_secondary: bool = False

    @classmethod
    def of_error(cls, error: Exception) -> "CommandExit":
        # XLA reports a lost connection as a ValueError too.
        is_lost = "Gloo" in str(error) or "NCCL" in str(error)
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            return cls(BAD_INPUT, "out of memory. Use a smaller problem, or free some.")
        if isinstance(error, ValueError | OSError) and not is_lost:
            return cls(BAD_INPUT, str(error))
        if os.environ.get("SLS_JAX_DEBUG"):
            raise error
        return cls(
            INTERNAL_ERROR, f"a fault in sls-jax: {error!r}. SLS_JAX_DEBUG=1 shows where.", True
        )

    def print_message(self) -> None:
        if self.message:
            print(f"error: {self.message}", file=sys.stderr, flush=True)
