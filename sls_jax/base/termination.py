"""Hold SIGTERM back until the work is saved. It is how a scheduler takes its machines back."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SIGTERM_EXIT_CODE = 128 + signal.SIGTERM
# A long scan or compilation is not waited for: the last checkpoint is from just before it.
PATIENCE = 5.0


class DeferredTermination:
    """Only the main thread can hear a signal; elsewhere this does nothing."""

    def __init__(self) -> None:
        self.is_pending = self._is_overdue = self._is_saving = False
        self._handler = signal.getsignal(signal.SIGTERM)
        self._timer: threading.Timer | None = None

    @contextmanager
    def postponed(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or self._handler in (signal.SIG_IGN, None):
            yield
            return
        signal.signal(signal.SIGTERM, self._hear)
        try:
            yield
        finally:
            if self._timer:
                self._timer.cancel()
            signal.signal(signal.SIGTERM, self._handler)
        if self.is_pending:
            self.deliver()

    @contextmanager
    def saving(self) -> Iterator[None]:
        self._is_saving = True
        try:
            yield
        finally:
            self._is_saving = False

    def deliver(self) -> None:
        """Do what the signal would have done."""
        self.is_pending = self._is_overdue = False
        if self._timer:
            self._timer.cancel()
        if not callable(self._handler):
            raise SystemExit(SIGTERM_EXIT_CODE)
        self._handler(signal.SIGTERM, None)

    def _hear(self, *_: object) -> None:
        if not self.is_pending:
            self.is_pending, self._timer = True, threading.Timer(PATIENCE, self._insist)
            self._timer.start()
        elif self._is_overdue and not self._is_saving:
            self.deliver()

    def _insist(self) -> None:
        self._is_overdue = True
        os.kill(os.getpid(), signal.SIGTERM)
