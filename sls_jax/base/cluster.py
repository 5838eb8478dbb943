"""Messages between the processes that work on one problem, and how a fault in one reaches all.

Messages go through the key-value store of JAX's coordinator, the service that all the processes
join. The alternative is a *collective operation*: a compiled program that all execute together.
Unlike that, the store compiles nothing, waits as long as it must, and can be written to by a
process that has failed.

The processes talk in numbered rounds. In a round, every other process posts a message under the key
`sls-jax/ROUND/PROCESS`, and process 0 answers with all the messages, or with the first fault among
them. With a single process, nothing here imports JAX.
"""

import itertools
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

# The first byte of a posted message is the status of its sender.
_OK = b"+"
_FAILED = b"!"
_INTERRUPTED = b"^"
# A larger array is gathered by a collective operation, and not through the key-value store.
_MAX_MESSAGE_BYTES = 2**16
# A long wait is made of short ones, so that signals are handled between them.
_POLL_MILLISECONDS = 500

# Every process counts the rounds for itself, so all must take part in every round.
_round_numbers = itertools.count()


class PeerFault(ValueError):
    """The error that tells of a failure in another process, and carries the message of that one."""


def process_count() -> int:
    """The number of processes, which is 1 unless JAX's distributed mode has been started."""
    return int(sys.modules["jax"].process_count()) if _is_distributed() else 1


def process_index() -> int:
    """The number of this process, counted from 0."""
    return int(sys.modules["jax"].process_index()) if _is_distributed() else 0


def exchange_messages(message: bytes = b"") -> list[bytes]:
    """Send a message to all processes, and return the message of each, in their order.

    Every process must call this function together.

    Raises:
        PeerFault: If another process has failed inside `fail_together`.
        KeyboardInterrupt: If another process has been interrupted there.
    """
    if process_count() == 1:
        return [message]
    round_number = next(_round_numbers)
    if process_index() > 0:
        _post(round_number, _OK + message)
        answer = _wait_for_message(round_number, 0)
    else:
        answer = _collect_and_answer(round_number, message)
    status = answer[:1]
    if status == _FAILED:
        raise _mark_known_to_all(PeerFault(answer[1:].decode()))
    if status != _OK:
        raise _mark_known_to_all(KeyboardInterrupt())
    return [bytes.fromhex(digits) for digits in answer[1:].decode().split(",")]


def true_in_any_process(flag: bool) -> bool:
    """Whether any process passes a true flag. Every process must call this function together."""
    return any(exchange_messages(b"yes" if flag else b""))


def gather_from_processes(array: np.ndarray) -> np.ndarray:
    """The arrays of all processes, which have one shape, stacked along a new first axis."""
    if process_count() == 1:
        return array[None]
    if array.nbytes <= _MAX_MESSAGE_BYTES:
        joined = b"".join(exchange_messages(array.tobytes()))
        return np.frombuffer(joined, array.dtype).reshape(-1, *array.shape)
    import jax
    from jax.experimental import multihost_utils

    exchange_messages()  # Learn of any fault now: the collective would wait for a failed process.
    with jax.enable_x64(True), identical_compilation():
        return np.asarray(multihost_utils.process_allgather(array))


def require_same_problem(parts: dict[str, str]) -> None:
    """Raise a ValueError in every process unless all describe their problem in the same way.

    Args:
        parts: A text for each part of the problem, under the name that the error gives that part.
    """
    first, *others = map(json.loads, exchange_messages(json.dumps(parts).encode()))
    for process, other in enumerate(others, 1):
        differing = [name for name in first | other if first.get(name) != other.get(name)]
        if differing:
            error = ValueError(
                f"the processes were given different problems: process {process} differs from "
                f"process 0 in {', '.join(differing)}. Give them all the same."
            )
            raise _mark_known_to_all(error)


@contextmanager
def fail_together() -> Iterator[None]:
    """Pass an error inside the block on to the other processes.

    Either every process gets through the block, or each raises at its next exchange of messages.
    """
    try:
        yield
    except BaseException as error:
        if process_count() > 1 and not hasattr(error, "is_known_to_all"):
            text = f"process {process_index()}: {error}".encode(errors="replace")
            message = _FAILED + text if isinstance(error, Exception) else _INTERRUPTED
            # This is the message of this process in the next round, or from process 0 the answer.
            _post(next(_round_numbers), message)
            _mark_known_to_all(error)
        raise
    exchange_messages()


@contextmanager
def identical_compilation() -> Iterator[None]:
    """Keep the callers' paths and line numbers out of the programs compiled inside the block.

    Those may differ between processes. From JAX 0.12, a collective operation waits for ever unless
    all processes have the same program to the last byte.
    """
    if process_count() == 1:
        yield
        return
    config = sys.modules["jax"].config
    option = "jax_traceback_in_locations_limit"
    previous_limit = getattr(config, option)
    config.update(option, 0)
    try:
        yield
    finally:
        config.update(option, previous_limit)


def _collect_and_answer(round_number: int, message: bytes) -> bytes:
    """Do the part of process 0 in a round: wait for the others, then post the answer and return it.

    The answer is the first fault if there is one. Otherwise it holds all the messages, in
    hexadecimal and separated by commas.
    """
    posts = [_OK + message]
    posts += [_wait_for_message(round_number, sender) for sender in range(1, process_count())]
    faults = [post for post in posts if post[:1] != _OK]
    all_messages = b",".join(post[1:].hex().encode() for post in posts)
    answer = faults[0] if faults else _OK + all_messages
    _post(round_number, answer)
    # Every process has reached this round, so none still needs the one before.
    _key_value_store().key_value_delete(f"sls-jax/{round_number - 1}/")
    return answer


def _post(round_number: int, message: bytes) -> None:
    """Publish the message of this process in a round."""
    _key_value_store().key_value_set_bytes(f"sls-jax/{round_number}/{process_index()}", message)


def _wait_for_message(round_number: int, sender: int) -> bytes:
    """The message that a process posts in a round, however long that takes."""
    key = f"sls-jax/{round_number}/{sender}"
    while True:
        try:
            return bytes(_key_value_store().blocking_key_value_get_bytes(key, _POLL_MILLISECONDS))
        except RuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


def _mark_known_to_all(error: BaseException) -> BaseException:
    """Mark and return an error that all processes know of, so that none posts it again."""
    vars(error)["is_known_to_all"] = True
    return error


def _is_distributed() -> bool:
    return "jax" in sys.modules and bool(sys.modules["jax"].distributed.is_initialized())


def _key_value_store() -> Any:
    """The client of the coordinator's key-value store, for which JAX has no public name."""
    from jax._src.distributed import global_state

    return global_state.client
