"""The processes of a run meet at the coordinator's address, and open a line each to process 0.

They do so before JAX takes the address over, since JAX aborts where these functions explain.
"""

import json
import socket
import time
from contextlib import suppress
from typing import NamedTuple

from .printing import note

# Seconds to wait: for the others; for them to hear of a fault; for an answer from process 0.
PATIENCE, PATIENCE_AFTER_FAULT, ANSWER = 300.0, 10.0, 5.0
_GREETING = "sls-jax"


class Member(NamedTuple):
    """One process of `total`. Process 0 is reached at `address`, and listens at `listening`."""

    address: str
    listening: str
    total: int
    number: int
    gpus: tuple[int, ...] | None = None


class Line:
    """Messages in JSON. A line that has closed, or that says something else, gives None."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection, self._reader = connection, connection.makefile("rb")

    def send(self, message: object) -> None:
        with suppress(OSError):
            self.connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, seconds: float | None = None) -> object:
        self.connection.settimeout(seconds)
        with suppress(OSError, ValueError):
            return json.loads(self._reader.readline(2**20))
        return None

    def close(self) -> None:
        self._reader.close()
        self.connection.close()


def meet(member: Member, fault: str = "") -> dict[int, Line]:
    """The lines to the others, by their numbers. If any brings a fault, all raise it."""
    fault = fault and f"process {member.number}: {fault}"
    deadline = time.monotonic() + (PATIENCE_AFTER_FAULT if fault else PATIENCE)
    return (
        _gather(member, fault, deadline) if member.number == 0 else _call(member, fault, deadline)
    )


def _gather(member: Member, fault: str, deadline: float) -> dict[int, Line]:
    lines: dict[int, Line] = {}
    callers = 0
    with _listen(member) as listener:
        while callers < member.total - 1 and time.monotonic() < deadline:
            try:
                line = Line(listener.accept()[0])
            except TimeoutError:
                continue
            line.send(_GREETING)
            match line.receive(ANSWER):
                case [int(total), int(number), str(theirs)]:
                    callers += 1
                case _:
                    line.close()
                    continue
            if total != member.total:
                theirs = f"--processes is {member.total} in process 0, and {total} in another."
            elif number in lines:
                theirs = f"two processes have --process-id {number}: give each its own."
            if fault := fault or theirs:
                deadline = min(deadline, time.monotonic() + PATIENCE_AFTER_FAULT)
                for each in (*lines.values(), line):
                    each.send(fault)
            lines[number] = line
    if absent := sorted(set(range(1, member.total)) - lines.keys()):
        fault = fault or f"process {absent[0]} did not join within {PATIENCE:.0f} s."
    for line in lines.values():
        line.send(fault)
    if fault:
        raise ValueError(fault)
    return lines


def _listen(member: Member) -> socket.socket:
    host, port = _parts(member.listening)
    try:
        if host == "::":
            both = socket.has_dualstack_ipv6()
            family = socket.AF_INET6 if both else socket.AF_INET
            listener = socket.create_server(("", port), family=family, dualstack_ipv6=both)
        else:
            family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
            listener = socket.create_server(address, family=family)
    except OSError as error:
        raise ValueError(
            f"process 0 cannot listen at {member.listening}: {str(error.strerror).split(' (')[0]}. "
            "Choose a free port, on the host of process 0."
        ) from None
    listener.settimeout(0.5)
    return listener


def _call(member: Member, fault: str, deadline: float) -> dict[int, Line]:
    address, mention_at = member.address, time.monotonic() + ANSWER
    while True:
        try:
            line = Line(socket.create_connection(_parts(address), ANSWER))
            break
        except socket.gaierror as error:
            if error.errno != socket.EAI_AGAIN or time.monotonic() > deadline:
                raise ValueError(f"cannot find the host of {address}: {error.strerror}.") from None
        except OSError as error:
            if time.monotonic() > deadline:
                raise ValueError(f"process 0 does not answer at {address}: {error}.") from None
        if time.monotonic() > mention_at:
            note(f"Waiting {'to tell' if fault else 'for'} process 0 at {address}.")
            mention_at = deadline
        time.sleep(0.1)
    if line.receive(ANSWER) != _GREETING:
        raise ValueError(f"another program is using {address}. Choose a free port.")
    line.send([member.total, member.number, fault])
    if (answer := line.receive(PATIENCE + ANSWER)) != "":
        raise ValueError(answer or "process 0 left before all had joined.")
    return {0: line}


def _parts(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)
