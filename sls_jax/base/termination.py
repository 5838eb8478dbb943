"""Deferral of SIGTERM until a solver has saved its work.

SIGTERM is the signal by which a scheduler, such as Slurm, takes its machines back.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# The status that a shell reports for a process that SIGTERM has ended.
SIGTERM_EXIT_CODE = 128 + signal.SIGTERM
# The seconds for which the signal is held back. A long scan or compilation is not waited for, since
# the last checkpoint is from just before it.
MAX_DEFERRAL_SECONDS = 5.0


class DeferredTermination:
    """A handler of SIGTERM that notes the signal, and acts on it later.

    Inside `postponed`, the signal only sets `is_pending`. The solver looks at that flag between its
    steps, writes a checkpoint inside `saving`, and calls `deliver`. If that has not happened after
    `MAX_DEFERRAL_SECONDS` seconds, the signal is delivered anyway, unless a checkpoint is being
    written.

    Only the main thread can handle a signal. In any other thread this class does nothing. Nor does
    it act if SIGTERM is being ignored, or has a handler from outside Python.

    Attributes:
        is_pending: Whether a signal has arrived and has not yet been delivered.
    """

    def __init__(self) -> None:
        self.is_pending = False
        self._is_overdue = False
        self._is_saving = False
        self._original_handler = signal.getsignal(signal.SIGTERM)
        self._timer: threading.Timer | None = None

    @contextmanager
    def postponed(self) -> Iterator[None]:
        """Hold SIGTERM back inside the block, and deliver a pending signal at its normal end."""
        is_main_thread = threading.current_thread() is threading.main_thread()
        # None stands for a handler from outside Python, which could not be put back.
        if not is_main_thread or self._original_handler in (signal.SIG_IGN, None):
            yield
            return
        signal.signal(signal.SIGTERM, self._handle_signal)
        try:
            yield
        finally:
            if self._timer:
                self._timer.cancel()
            signal.signal(signal.SIGTERM, self._original_handler)
        if self.is_pending:
            self.deliver()

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Mark a block that writes a checkpoint, which even an overdue signal may not interrupt."""
        self._is_saving = True
        try:
            yield
        finally:
            self._is_saving = False

    def deliver(self) -> None:
        """Do what the signal would have done: call the original handler, or else exit."""
        self.is_pending = False
        self._is_overdue = False
        if self._timer:
            self._timer.cancel()
        if not callable(self._original_handler):
            raise SystemExit(SIGTERM_EXIT_CODE)
        self._original_handler(signal.SIGTERM, None)

    def _handle_signal(self, *_: object) -> None:
        """Start the timer at the first signal, and deliver a later one if the time is up."""
        if not self.is_pending:
            self.is_pending = True
            self._timer = threading.Timer(MAX_DEFERRAL_SECONDS, self._resend_as_overdue)
            self._timer.start()
        elif self._is_overdue and not self._is_saving:
            self.deliver()

    def _resend_as_overdue(self) -> None:
        """Send the signal again from the timer's thread, so that the main thread acts on it."""
        self._is_overdue = True
        os.kill(os.getpid(), signal.SIGTERM)
