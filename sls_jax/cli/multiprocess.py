"""The processes of a run meet at the coordinator's address, and open a line each to process 0.

They do so before JAX takes the address over, since JAX aborts where these functions explain.
"""

import argparse
import json
import os
import re
import socket
import sys
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from typing import NamedTuple, NoReturn

from ..base import checks
from .exit_status import BAD_INPUT, INTERNAL_ERROR, CommandExit
from .printing import print_notes

# Seconds to wait: for the others; for them to hear of a fault; for an answer from process 0.
JOIN_TIMEOUT, JOIN_TIMEOUT_AFTER_ERROR, REPLY_TIMEOUT = 300.0, 10.0, 5.0
_GREETING = "sls-jax"


class ProcessInfo(NamedTuple):
    """One process of `process_count`. Process 0 is reached at `address`, and listens at `bind_address`."""

    coordinator_address: str
    bind_address: str
    process_count: int
    process_id: int
    gpus: tuple[int, ...] | None = None


class MessageChannel:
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


def connect_processes(member: ProcessInfo, fault: str = "") -> dict[int, MessageChannel]:
    """The lines to the others, by their numbers. If any brings a fault, all raise it."""
    fault = fault and f"process {member.process_id}: {fault}"
    deadline = time.monotonic() + (JOIN_TIMEOUT_AFTER_ERROR if fault else JOIN_TIMEOUT)
    return (
        _gather(member, fault, deadline)
        if member.process_id == 0
        else _call(member, fault, deadline)
    )


def _gather(member: ProcessInfo, fault: str, deadline: float) -> dict[int, MessageChannel]:
    lines: dict[int, MessageChannel] = {}
    callers = 0
    with _listen(member) as listener:
        while callers < member.process_count - 1 and time.monotonic() < deadline:
            try:
                line = MessageChannel(listener.accept()[0])
            except TimeoutError:
                continue
            line.send(_GREETING)
            match line.receive(REPLY_TIMEOUT):
                case [int(total), int(number), str(theirs)]:
                    callers += 1
                case _:
                    line.close()
                    continue
            if total != member.process_count:
                theirs = (
                    f"--processes is {member.process_count} in process 0, and {total} in another."
                )
            elif number in lines:
                theirs = f"two processes have --process-id {number}: give each its own."
            if fault := fault or theirs:
                deadline = min(deadline, time.monotonic() + JOIN_TIMEOUT_AFTER_ERROR)
                for each in (*lines.values(), line):
                    each.send(fault)
            lines[number] = line
    if absent := sorted(set(range(1, member.process_count)) - lines.keys()):
        fault = fault or f"process {absent[0]} did not join within {JOIN_TIMEOUT:.0f} s."
    for line in lines.values():
        line.send(fault)
    if fault:
        raise ValueError(fault)
    return lines


def _listen(member: ProcessInfo) -> socket.socket:
    host, port = _parts(member.bind_address)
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
            f"process 0 cannot listen at {member.bind_address}: "
            f"{str(error.strerror).split(' (')[0]}. "
            "Choose a free port, on the host of process 0."
        ) from None
    listener.settimeout(0.5)
    return listener


def _call(member: ProcessInfo, fault: str, deadline: float) -> dict[int, MessageChannel]:
    address, mention_at = member.coordinator_address, time.monotonic() + REPLY_TIMEOUT
    while True:
        try:
            line = MessageChannel(socket.create_connection(_parts(address), REPLY_TIMEOUT))
            break
        except socket.gaierror as error:
            if error.errno != socket.EAI_AGAIN or time.monotonic() > deadline:
                raise ValueError(f"cannot find the host of {address}: {error.strerror}.") from None
        except OSError as error:
            if time.monotonic() > deadline:
                raise ValueError(f"process 0 does not answer at {address}: {error}.") from None
        if time.monotonic() > mention_at:
            print_notes(f"Waiting {'to tell' if fault else 'for'} process 0 at {address}.")
            mention_at = deadline
        time.sleep(0.1)
    if line.receive(REPLY_TIMEOUT) != _GREETING:
        raise ValueError(f"another program is using {address}. Choose a free port.")
    line.send([member.process_count, member.process_id, fault])
    if (answer := line.receive(JOIN_TIMEOUT + REPLY_TIMEOUT)) != "":
        raise ValueError(answer or "process 0 left before all had joined.")
    return {0: line}


def _parts(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


_NEEDED = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


def process_info_from_slurm() -> ProcessInfo:
    """The port and the variables that override it are those that JAX would use."""
    if missing := [name for name in _NEEDED if name not in os.environ]:
        raise ValueError(
            f"--slurm works under srun, which sets {missing[0]}. Elsewhere, give --coordinator."
        )
    job, nodes, count, number, _ = (os.environ[name] for name in _NEEDED)
    first = re.sub(r"\[(\d+)[^]]*\]", r"\1", nodes).split(",")[0]
    port = os.environ.get("JAX_COORDINATOR_PORT") or 2**16 - 2**12 + int(job) % 2**12
    address = os.environ.get("JAX_COORDINATOR_ADDRESS") or f"{first}:{port}"
    # A node may know its own name as loopback, which would shut the other nodes out.
    is_alone = first == re.sub(r"[][]", "", nodes)
    listening = address if is_alone else f"[::]:{address.rpartition(':')[2]}"
    listening = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", listening)
    return ProcessInfo(address, listening, int(count), int(number), _own_gpus())


def _own_gpus() -> tuple[int, ...] | None:
    """None stands for all that the task can see.

    JAX would take the one GPU numbered SLURM_LOCALID. That leaves the others idle if a node has
    fewer tasks than GPUs, and does not exist if Slurm shows each task only its own.
    """
    environment, place = os.environ, int(os.environ["SLURM_LOCALID"])
    if {"JAX_LOCAL_DEVICE_IDS", "SLURM_GPUS_PER_TASK"} & environment.keys():
        return None
    layout = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, times in layout for _ in range(int(times or 1))]
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if not by_node:
        return (place % len(visible.split(",")) if visible else place,)
    tasks = by_node[int(environment.get("SLURM_NODEID", 0))]
    if not visible:
        return None if tasks == 1 else (place,)
    gpus = len(visible.split(","))
    low, high = gpus * place // tasks, gpus * (place + 1) // tasks
    return tuple(range(low, max(high, low + 1)))


# Seconds for a process to print what it has, and for a cause to arrive before its consequences.
PRINTING_GRACE_PERIOD, SECONDARY_ERROR_DELAY = 2.0, 1.0


class ExitMonitor:
    """Process 0 hears how each one ends, and tells all the first failure, or else the worst."""

    def __init__(self, number: int, lines: dict[int, MessageChannel]) -> None:
        self._number, self._lines = number, lines
        self._endings: SimpleQueue[CommandExit] = SimpleQueue()
        self._own, self._has_ended = CommandExit(0), threading.Event()
        self._listeners = [
            threading.Thread(target=self._listen, args=each, daemon=True) for each in lines.items()
        ]
        for thread in (*self._listeners, threading.Thread(target=self._decide, daemon=True)):
            thread.start()

    def finish(self, ending: CommandExit) -> NoReturn:
        self._own = ending
        self._has_ended.set()
        while True:
            with suppress(KeyboardInterrupt):
                time.sleep(SECONDARY_ERROR_DELAY if ending.may_be_secondary else 0)
                if ending.message and not ending.message.startswith("process "):
                    ending = ending._replace(message=f"process {self._number}: {ending.message}")
                self._lines[0].send(ending) if self._number else self._endings.put(ending)
                threading.Event().wait()

    def _listen(self, number: int, line: MessageChannel) -> None:
        heard = line.receive()
        lost = CommandExit(
            INTERNAL_ERROR, f"process {number} has died. Run the same command again."
        )
        if heard is None and number == 0:
            self._exit(lost)  # At once: JAX aborts as soon as it misses its coordinator.
        self._endings.put(CommandExit(*heard) if isinstance(heard, list) else lost)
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
        self._has_ended.wait(PRINTING_GRACE_PERIOD)
        deadline = time.monotonic() + REPLY_TIMEOUT
        for listener in self._listeners if self._number == 0 else ():
            listener.join(max(0, deadline - time.monotonic()))  # The coordinator leaves last.
        self._exit(verdict)

    def _exit(self, verdict: CommandExit) -> NoReturn:
        own = self._own
        is_shown = (
            own.message and not own.may_be_secondary and verdict.message.endswith(own.message)
        )
        with suppress(OSError, ValueError):
            if not is_shown:
                verdict.print_message()
            sys.stdout.flush()
        os._exit(verdict.status)  # JAX's own exit would wait for processes that are gone.


class ProcessGroup:
    """The other processes, if there are any."""

    def __init__(self) -> None:
        self.exit_monitor: ExitMonitor | None = None
        self._has_tried = False

    def join(
        self, slurm: bool, coordinator: str | None, count: int | None, number: int | None
    ) -> bool:
        """Say whether this process is the one that prints and writes."""
        self._has_tried = True
        if (member := _process_info_from_options(slurm, coordinator, count, number)) is None:
            return True
        self.exit_monitor = ExitMonitor(member.process_id, connect_processes(member))
        import jax

        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        # Left alone, JAX would listen on every interface and look for a cluster to join.
        jax.distributed.initialize(
            member.coordinator_address,
            member.process_count,
            member.process_id,
            member.gpus,
            coordinator_bind_address=member.bind_address,
            cluster_detection_method="deactivate",
        )
        # The collectives print to standard output, which must hold nothing but the results.
        sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")  # noqa: SIM115
        os.dup2(2, 1)
        return jax.process_index() == 0

    def leave(self, ending: CommandExit, arguments: list[str]) -> None:
        """In company, this does not return."""
        if self.exit_monitor:
            self.exit_monitor.finish(ending)
        if ending.status != BAD_INPUT or self._has_tried:
            return
        # The command was refused before it could join, and the others are waiting for it.
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        parser.add_argument("--slurm", action="store_true")
        for name, kind in (("--coordinator", str), ("--processes", int), ("--process-id", int)):
            parser.add_argument(name, type=kind)
        with suppress(argparse.ArgumentError, ValueError, KeyboardInterrupt):
            if member := _process_info_from_options(
                *vars(parser.parse_known_args(arguments)[0]).values()
            ):
                connect_processes(member, ending.message or "its command was refused.")


def _process_info_from_options(
    slurm: bool, coordinator: str | None, count: int | None, number: int | None
) -> ProcessInfo | None:
    if (coordinator, count, number) == (None, None, None):
        return process_info_from_slurm() if slurm else None
    if coordinator is None or count is None or number is None:
        raise ValueError("--coordinator, --processes and --process-id go together: give all.")
    found = re.fullmatch(r".+:(\d{1,5})", coordinator)
    if not found or not 0 < int(found[1]) < 2**16:
        raise ValueError(f'--coordinator must be HOST:PORT, not "{coordinator}".')
    checks.whole_number(number, "--process-id", 0, checks.whole_number(count, "--processes") - 1)
    return ProcessInfo(coordinator, coordinator, count, number)
