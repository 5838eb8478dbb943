"""End all the processes of a run with one status, whichever of them fails or dies, and when.

A process may be waiting inside a collective, where only another thread can end it.
"""

import os
import sys
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from typing import NoReturn

from .endings import BAD_INPUT, FAULT, Ending
from .meeting import ANSWER, Line

# Seconds for a process to print what it has, and for a cause to arrive before its consequences.
GRACE, HEAD_START = 2.0, 1.0


class Watch:
    """Process 0 hears how each one ends, and tells all the first failure, or else the worst."""

    def __init__(self, number: int, lines: dict[int, Line]) -> None:
        self._number, self._lines = number, lines
        self._endings: SimpleQueue[Ending] = SimpleQueue()
        self._own, self._has_ended = Ending(0), threading.Event()
        self._listeners = [
            threading.Thread(target=self._listen, args=each, daemon=True) for each in lines.items()
        ]
        for thread in (*self._listeners, threading.Thread(target=self._decide, daemon=True)):
            thread.start()

    def finish(self, ending: Ending) -> NoReturn:
        self._own = ending
        self._has_ended.set()
        while True:
            with suppress(KeyboardInterrupt):
                time.sleep(HEAD_START if ending.may_be_secondary else 0)
                if ending.message and not ending.message.startswith("process "):
                    ending = ending._replace(message=f"process {self._number}: {ending.message}")
                self._lines[0].send(ending) if self._number else self._endings.put(ending)
                threading.Event().wait()

    def _listen(self, number: int, line: Line) -> None:
        heard = line.receive()
        lost = Ending(FAULT, f"process {number} has died. Run the same command again.")
        if heard is None and number == 0:
            self._exit(lost)  # At once: JAX aborts as soon as it misses its coordinator.
        self._endings.put(Ending(*heard) if isinstance(heard, list) else lost)
        while self._number == 0 and line.receive() is not None:
            pass  # The line closes when that process has gone.

    def _decide(self) -> None:
        verdict = self._endings.get()
        if self._number == 0:
            for _ in self._lines:
                if verdict.status < BAD_INPUT:
                    verdict = max(verdict, self._endings.get())
            for line in self._lines.values():
                line.send(verdict)
        self._has_ended.wait(GRACE)
        deadline = time.monotonic() + ANSWER
        for listener in self._listeners if self._number == 0 else ():
            listener.join(max(0, deadline - time.monotonic()))  # The coordinator leaves last.
        self._exit(verdict)

    def _exit(self, verdict: Ending) -> NoReturn:
        own = self._own
        is_shown = (
            own.message and not own.may_be_secondary and verdict.message.endswith(own.message)
        )
        with suppress(OSError, ValueError):
            if not is_shown:
                verdict.show()
            sys.stdout.flush()
        os._exit(verdict.status)  # JAX's own exit would wait for processes that are gone.
