"""Start and end together the several processes of one `sls-jax solve`.

Process 0 is the coordinator. Each of the others opens a channel to it, at the coordinator's
address. They do so before JAX takes that address over, since JAX aborts on a mistake that this
module can explain. The channels then stay open, so that a failure in one process ends them all
with the same status, and none is left waiting. In this module, a "task" is Slurm's word for a
process, and a "job" is a Slurm job.

The handshake on a channel has three messages:

1. Process 0 sends `_GREETING`.
2. The other process sends [process count, its process id, its error or "", the GPUs that it sees].
3. Process 0 sends the first error that it knows of or, once all have joined, the GPUs of each.

At the end, each process sends its `CommandExit` to process 0, which answers with the one that all
are to take.
"""

import argparse
import ipaddress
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
from .exit_status import BAD_INPUT, INTERNAL_ERROR, SUCCESS, CommandExit
from .gpu_sharing import VisibleGpus, gpus_of_process, require_separate_gpus, visible_gpus
from .printing import print_notes

# Times to wait, in seconds.
JOIN_TIMEOUT = 300.0  # For the other processes to join.
JOIN_TIMEOUT_AFTER_ERROR = 10.0  # For them to join only to hear of an error.
REPLY_TIMEOUT = 5.0  # For an answer on a channel.
PRINTING_GRACE_PERIOD = 2.0  # For a process to print what it has.
SECONDARY_ERROR_DELAY = 1.0  # For the cause of an error to arrive before its consequences.

# The first message of process 0, which tells it from another program on the same port.
_GREETING = "sls-jax"
_MAX_MESSAGE_BYTES = 2**20

# The environment variables that srun sets and --slurm needs.
_SLURM_VARIABLES = (
    "SLURM_JOB_ID",
    "SLURM_STEP_NODELIST",
    "SLURM_NTASKS",
    "SLURM_PROCID",
)
# Under Slurm, the job's number picks one of this many ports, the highest that there are.
_SLURM_PORT_COUNT = 2**12
_PORT_COUNT = 2**16


class ProcessInfo(NamedTuple):
    """The place of this process among the processes of a command.

    Attributes:
        coordinator_address: The HOST:PORT at which the others reach process 0.
        bind_address: The HOST:PORT at which process 0 listens.
        process_count: The number of processes.
        process_id: The number of this process, from 0.
    """

    coordinator_address: str
    bind_address: str
    process_count: int
    process_id: int


class MessageChannel:
    """A connection between two processes that carries messages in JSON, one to a line."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._reader = connection.makefile("rb")

    def send(self, message: object) -> None:
        """Send a message. If the other process has gone, nothing happens."""
        with suppress(OSError):
            self.connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, timeout: float | None = None) -> object:
        """The next message, or None if the channel closes, times out or does not carry JSON."""
        self.connection.settimeout(timeout)
        with suppress(OSError, ValueError):
            return json.loads(self._reader.readline(_MAX_MESSAGE_BYTES))
        return None

    def close(self) -> None:
        """Close the connection."""
        self._reader.close()
        self.connection.close()


class ProcessGroup:
    """The processes that execute one command together. Usually this process is the only one.

    Attributes:
        exit_monitor: What ends the processes together, once several have joined.
    """

    def __init__(self) -> None:
        self.exit_monitor: ExitMonitor | None = None
        self._has_tried_to_join = False

    def join(
        self,
        slurm: bool,
        coordinator: str | None,
        process_count: int | None,
        process_id: int | None,
        device: str | None = None,
    ) -> bool:
        """Connect to the other processes, if the options name any, and start JAX across them.

        Args:
            slurm: Whether --slurm was given.
            coordinator: The value of --coordinator.
            process_count: The value of --processes.
            process_id: The value of --process-id.
            device: The value of --device.

        Returns:
            Whether this is the lead process, which alone prints and writes.
        """
        self._has_tried_to_join = True
        process = _process_info_from_options(slurm, coordinator, process_count, process_id)
        if process is None:
            return True
        channels, gpu_reports = connect_processes(process)
        self.exit_monitor = ExitMonitor(process.process_id, channels)
        _tune_in_each_process()
        import jax

        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        # Left alone, JAX would listen on every interface and look for a cluster to join.
        jax.distributed.initialize(
            process.coordinator_address,
            process.process_count,
            process.process_id,
            gpus_of_process(gpu_reports, process.process_id),
            coordinator_bind_address=process.bind_address,
            cluster_detection_method="deactivate",
        )
        # JAX's collective operations print to standard output, which must hold nothing but the
        # results. So Python keeps a copy of it, and descriptor 1 goes to standard error.
        sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")  # noqa: SIM115
        os.dup2(2, 1)
        if jax.default_backend() == "gpu" and device != "cpu":
            require_separate_gpus(gpu_reports)
            # Only process 0 writes to the cache, so on a disk of its own it alone would skip a
            # compilation, and the others might wait for it there.
            jax.config.update("jax_enable_compilation_cache", False)
        return jax.process_index() == 0

    def leave(self, outcome: CommandExit, arguments: list[str]) -> None:
        """Tell the other processes how this one ended. If several have joined, this never returns.

        Args:
            outcome: How the command ended in this process.
            arguments: The command line, which says where the others are if it was refused before
                this process could join them.
        """
        if self.exit_monitor:
            self.exit_monitor.finish(outcome)
        if outcome.status == BAD_INPUT and not self._has_tried_to_join:
            _report_refused_command(arguments, outcome.message)


def _tune_in_each_process() -> None:
    """Stop XLA from sharing the tuning of GPU kernels among the processes, unless the user asks.

    A process that shares it waits up to a day for the others to compile the same program, and some
    programs are compiled in one process alone. XLA reads its flags when JAX first uses a device.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    # A value that does not begin with a dash is the name of a file of flags.
    if "xla_gpu_shard_autotuning" not in flags and flags.lstrip()[:1] in ("", "-"):
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_shard_autotuning=false".strip()


def _report_refused_command(arguments: list[str], message: str) -> None:
    """Tell any processes that are waiting for this one that its command line was refused."""
    # Typer may not have got as far as these options, so they are parsed again, by themselves.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--slurm", action="store_true")
    parser.add_argument("--coordinator", type=str)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process-id", type=int)
    with suppress(argparse.ArgumentError, ValueError, KeyboardInterrupt):
        options, _ = parser.parse_known_args(arguments)
        process = _process_info_from_options(
            options.slurm, options.coordinator, options.processes, options.process_id
        )
        if process is not None:
            connect_processes(process, message or "its command was refused.")


def _process_info_from_options(
    slurm: bool, coordinator: str | None, process_count: int | None, process_id: int | None
) -> ProcessInfo | None:
    """The place that the options give this process, or None if it works alone."""
    if coordinator is None and process_count is None and process_id is None:
        return process_info_from_slurm() if slurm else None
    if coordinator is None or process_count is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together: give all.")
    _require_address(coordinator, "--coordinator")
    last_id = checks.whole_number(process_count, "--processes") - 1
    checks.whole_number(process_id, "--process-id", 0, last_id)
    bind_address = _bind_address_from_environment()
    if bind_address is None and process_id == 0 and _names_loopback_by_accident(coordinator):
        bind_address = _on_every_interface(coordinator)
        print_notes(
            f"This host knows {_host_and_port(coordinator)[0]} as loopback, which other hosts "
            "cannot reach, so process 0 listens on every interface. "
            "JAX_COORDINATOR_BIND_ADDRESS names another address."
        )
    return ProcessInfo(coordinator, bind_address or coordinator, process_count, process_id)


def _require_address(address: str, source: str) -> None:
    """Refuse an address that is not HOST:PORT. `source` says where the user gave it."""
    port_match = re.fullmatch(r".+:(\d{1,5})", address)
    if not port_match or not 0 < int(port_match[1]) < _PORT_COUNT:
        raise ValueError(f'{source} must be HOST:PORT, not "{address}".')


def _bind_address_from_environment() -> str | None:
    """The address at which the user wants process 0 to listen, if there is one."""
    address = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    if not address:
        return None
    _require_address(address, "JAX_COORDINATOR_BIND_ADDRESS")
    return address


def _names_loopback_by_accident(address: str) -> bool:
    """Whether a name that other hosts may use is loopback here, as Debian makes a host's own name.

    A numerical address or "localhost" means what it says, and so is no accident.
    """
    host, port = _host_and_port(address)
    if re.fullmatch(r"[\d.]+|.*:.*|(.+\.|ip6-)?localhost(\.localdomain)?\.?", host.lower()):
        return False
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except OSError:
        return False  # Listening will fail, and say why.
    return any(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def _on_every_interface(address: str) -> str:
    """The address with the same port that stands for every interface of this host."""
    return f"[::]:{_host_and_port(address)[1]}"


def process_info_from_slurm() -> ProcessInfo:
    """The place of this process among the tasks of an srun, read from the environment.

    The port, and the variables that override it, are those that JAX would use.
    """
    environment = os.environ
    missing = [name for name in _SLURM_VARIABLES if name not in environment]
    if missing:
        raise ValueError(
            f"--slurm works under srun, which sets {missing[0]}. Elsewhere, give --coordinator."
        )
    nodes = environment["SLURM_STEP_NODELIST"]  # Such as "gpu[07-08],big1".
    first_node = re.sub(r"\[(\d+)[^]]*\]", r"\1", nodes).split(",")[0]
    port = environment.get("JAX_COORDINATOR_PORT") or _default_port(environment["SLURM_JOB_ID"])
    address = environment.get("JAX_COORDINATOR_ADDRESS") or f"{first_node}:{port}"
    _require_address(address, "the address from JAX_COORDINATOR_ADDRESS or JAX_COORDINATOR_PORT")
    # A node may know its own name as loopback, which would shut the other nodes out.
    is_only_node = first_node == re.sub(r"[][]", "", nodes)
    default_bind_address = address if is_only_node else _on_every_interface(address)
    return ProcessInfo(
        coordinator_address=address,
        bind_address=_bind_address_from_environment() or default_bind_address,
        process_count=int(environment["SLURM_NTASKS"]),
        process_id=int(environment["SLURM_PROCID"]),
    )


def _default_port(slurm_job_id: str) -> int:
    """The coordinator's port for a Slurm job."""
    return _PORT_COUNT - _SLURM_PORT_COUNT + int(slurm_job_id) % _SLURM_PORT_COUNT


def connect_processes(
    process: ProcessInfo, error: str = ""
) -> tuple[dict[int, MessageChannel], list[VisibleGpus]]:
    """Make the handshake with the other processes.

    Args:
        process: The place of this process.
        error: Why this process cannot go on, if it joins only to say so.

    Returns:
        The channels, by the id of the process at the other end, and the GPUs that each process
        sees. Process 0 has a channel to each of the others, and they have one to process 0.

    Raises:
        ValueError: In every process, if any of them brings an error or does not join.
    """
    timeout = JOIN_TIMEOUT
    if error:
        error = f"process {process.process_id}: {error}"
        timeout = JOIN_TIMEOUT_AFTER_ERROR
    deadline = time.monotonic() + timeout
    if process.process_id == 0:
        return _accept_other_processes(process, error, deadline)
    return _join_coordinator(process, error, deadline)


def _accept_other_processes(
    process: ProcessInfo, error: str, deadline: float
) -> tuple[dict[int, MessageChannel], list[VisibleGpus]]:
    """Do the part of process 0 in `connect_processes`."""
    channels: dict[int, MessageChannel] = {}
    gpus_by_id = {0: visible_gpus()}
    joined_count = 0
    with _open_listener(process.bind_address) as listener:
        while joined_count < process.process_count - 1 and time.monotonic() < deadline:
            try:
                channel = MessageChannel(listener.accept()[0])
            except TimeoutError:
                continue
            channel.send(_GREETING)
            match channel.receive(REPLY_TIMEOUT):
                case [int(their_count), int(their_id), str(their_error), [str(host), list(cards)]]:
                    gpus_by_id[their_id] = VisibleGpus(host, cards)
                    joined_count += 1
                case _:  # The caller is another program.
                    channel.close()
                    continue
            if their_count != process.process_count:
                their_error = (
                    f"--processes is {process.process_count} in process 0, "
                    f"and {their_count} in another."
                )
            elif their_id in channels:
                their_error = f"two processes have --process-id {their_id}: give each its own."
            error = error or their_error
            if error:
                deadline = min(deadline, time.monotonic() + JOIN_TIMEOUT_AFTER_ERROR)
                for waiting in (*channels.values(), channel):
                    waiting.send(error)
            channels[their_id] = channel
    absent = sorted(set(range(1, process.process_count)) - channels.keys())
    if absent and not error:
        error = f"process {absent[0]} did not join within {JOIN_TIMEOUT:.0f} s."
    gpu_reports = [gpus_by_id[process_id] for process_id in sorted(gpus_by_id)]
    for channel in channels.values():
        channel.send(error or gpu_reports)
    if error:
        raise ValueError(error)
    return channels, gpu_reports


def _open_listener(bind_address: str) -> socket.socket:
    """The socket on which process 0 listens. The host "::" stands for every interface."""
    host, port = _host_and_port(bind_address)
    try:
        if host == "::":
            is_dual_stack = socket.has_dualstack_ipv6()
            family = socket.AF_INET6 if is_dual_stack else socket.AF_INET
            listener = socket.create_server(("", port), family=family, dualstack_ipv6=is_dual_stack)
        else:
            # IPv4 has a lower family number than IPv6, so `min` prefers an IPv4 address.
            family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
            listener = socket.create_server(address, family=family)
    except OSError as error:
        cause = str(error.strerror).split(" (")[0]
        raise ValueError(
            f"process 0 cannot listen at {bind_address}: {cause}. "
            "Choose a free port, on the host of process 0."
        ) from None
    listener.settimeout(0.5)  # The caller can then check its deadline while it waits.
    return listener


def _join_coordinator(
    process: ProcessInfo, error: str, deadline: float
) -> tuple[dict[int, MessageChannel], list[VisibleGpus]]:
    """Do the part of a process other than 0 in `connect_processes`."""
    address = process.coordinator_address
    channel = _connect_when_listening(address, deadline, has_error=bool(error))
    if channel.receive(REPLY_TIMEOUT) != _GREETING:
        raise ValueError(f"another program is using {address}. Choose a free port.")
    channel.send([process.process_count, process.process_id, error, visible_gpus()])
    answer = channel.receive(JOIN_TIMEOUT + REPLY_TIMEOUT)
    if not isinstance(answer, list):
        raise ValueError(answer or "process 0 left before all had joined.")
    return {0: channel}, [VisibleGpus(*report) for report in answer]


def _connect_when_listening(address: str, deadline: float, has_error: bool) -> MessageChannel:
    """Try the coordinator's address until it answers, with one note if that takes long."""
    note_time = time.monotonic() + REPLY_TIMEOUT
    while True:
        try:
            return MessageChannel(socket.create_connection(_host_and_port(address), REPLY_TIMEOUT))
        except socket.gaierror as error:
            if error.errno != socket.EAI_AGAIN or time.monotonic() > deadline:
                raise ValueError(f"cannot find the host of {address}: {error.strerror}.") from None
        except OSError as error:
            if time.monotonic() > deadline:
                raise ValueError(f"process 0 does not answer at {address}: {error}.") from None
        if time.monotonic() > note_time:
            print_notes(f"Waiting {'to tell' if has_error else 'for'} process 0 at {address}.")
            note_time = deadline  # This prevents a second note.
        time.sleep(0.1)


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


class ExitMonitor:
    """Background threads that end all the processes with the same status.

    Process 0 hears how each process ends. It chooses the first outcome whose status is `BAD_INPUT`
    or higher, or else the one with the highest status, and sends that to the others. Each then
    exits, even if its main thread is still waiting for a process that has gone.

    Args:
        process_id: The number of this process.
        channels: The result of `connect_processes`.
    """

    def __init__(self, process_id: int, channels: dict[int, MessageChannel]) -> None:
        self._process_id = process_id
        self._channels = channels
        self._reported_outcomes: SimpleQueue[CommandExit] = SimpleQueue()
        self._local_outcome = CommandExit(SUCCESS)
        self._has_finished = threading.Event()
        self._listeners = [
            threading.Thread(target=self._listen, args=(other_id, channel), daemon=True)
            for other_id, channel in channels.items()
        ]
        for listener in self._listeners:
            listener.start()
        threading.Thread(target=self._agree_and_exit, daemon=True).start()

    def finish(self, outcome: CommandExit) -> NoReturn:
        """Report how the command ended here, and wait for another thread to end the process."""
        self._local_outcome = outcome
        self._has_finished.set()
        while True:  # A Ctrl-C here only starts the report again.
            with suppress(KeyboardInterrupt):
                time.sleep(SECONDARY_ERROR_DELAY if outcome.may_be_secondary else 0)
                if outcome.message and not outcome.message.startswith("process "):
                    message = f"process {self._process_id}: {outcome.message}"
                    outcome = outcome._replace(message=message)
                if self._process_id == 0:
                    self._reported_outcomes.put(outcome)
                else:
                    self._channels[0].send(outcome)
                threading.Event().wait()

    def _listen(self, other_id: int, channel: MessageChannel) -> None:
        """Queue the outcome that another process sends, or its death if it sends none."""
        message = channel.receive()
        death = CommandExit(
            INTERNAL_ERROR, f"process {other_id} has died. Run the same command again."
        )
        if message is None and other_id == 0:
            self._exit(death)  # At once: JAX aborts as soon as it misses its coordinator.
        self._reported_outcomes.put(CommandExit(*message) if isinstance(message, list) else death)
        if self._process_id == 0:
            while channel.receive() is not None:
                pass  # The channel closes when that process has gone.

    def _agree_and_exit(self) -> None:
        """Wait for the outcome that all the processes take, and exit with it."""
        outcome = self._reported_outcomes.get()
        if self._process_id == 0:
            for _ in self._channels:
                if outcome.status < BAD_INPUT:
                    outcome = max(outcome, self._reported_outcomes.get())
            for channel in self._channels.values():
                channel.send(outcome)
        self._has_finished.wait(PRINTING_GRACE_PERIOD)
        if self._process_id == 0:  # The coordinator leaves last.
            deadline = time.monotonic() + REPLY_TIMEOUT
            for listener in self._listeners:
                listener.join(max(0, deadline - time.monotonic()))
        self._exit(outcome)

    def _exit(self, outcome: CommandExit) -> NoReturn:
        """Print the outcome's message, unless this process has done so, and end the process."""
        local = self._local_outcome
        is_already_printed = (
            local.message and not local.may_be_secondary and outcome.message.endswith(local.message)
        )
        with suppress(OSError, ValueError):
            if not is_already_printed:
                outcome.print_message()
            sys.stdout.flush()
        os._exit(outcome.status)  # JAX's own exit would wait for processes that are gone.
