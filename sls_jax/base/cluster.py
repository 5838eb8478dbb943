"""The processes of one run: what they tell each other, and how a fault in one reaches all.

Messages go through the key-value store of JAX's coordinator. Unlike a collective, that compiles
nothing, waits as long as it must, and can be answered by a process that has failed.
"""

import itertools
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_FINE, _FAILED, _INTERRUPTED = b"+", b"!", b"^"
_MOST_BYTES = 2**16
_rounds = itertools.count()


class PeerFault(ValueError):
    """Another process has failed, and this is its message."""


def process_count() -> int:
    return int(sys.modules["jax"].process_count()) if _is_distributed() else 1


def process_index() -> int:
    return int(sys.modules["jax"].process_index()) if _is_distributed() else 0


def exchange_messages(message: bytes = b"") -> list[bytes]:
    """Each process's message. Every process must call this together."""
    if process_count() == 1:
        return [message]
    number = next(_rounds)
    if process_index() > 0:
        _post(number, _FINE + message)
        answer = _await(number, 0)
    else:
        replies = [_FINE + message, *(_await(number, k) for k in range(1, process_count()))]
        joined = _FINE + b",".join(reply[1:].hex().encode() for reply in replies)
        answer = next((reply for reply in replies if reply[:1] != _FINE), joined)
        _post(number, answer)
        _store().key_value_delete(f"sls-jax/{number - 1}/")
    if answer[:1] != _FINE:
        raise _told(
            PeerFault(answer[1:].decode()) if answer[:1] == _FAILED else KeyboardInterrupt()
        )
    return [bytes.fromhex(each) for each in answer[1:].decode().split(",")]


def true_in_any_process(flag: bool) -> bool:
    return any(exchange_messages(b"yes" if flag else b""))


def gather_from_processes(array: np.ndarray) -> np.ndarray:
    """Each process's array, stacked."""
    if process_count() == 1:
        return array[None]
    if array.nbytes <= _MOST_BYTES:
        return np.frombuffer(b"".join(exchange_messages(array.tobytes())), array.dtype).reshape(
            -1, *array.shape
        )
    import jax
    from jax.experimental import multihost_utils

    exchange_messages()
    with jax.enable_x64(True), identical_compilation():
        return np.asarray(multihost_utils.process_allgather(array))


def require_same_problem(parts: dict[str, str]) -> None:
    first, *others = map(json.loads, exchange_messages(json.dumps(parts).encode()))
    for number, other in enumerate(others, 1):
        if differing := [name for name in first | other if first.get(name) != other.get(name)]:
            raise _told(
                ValueError(
                    f"the processes were given different problems: process {number} differs from "
                    f"process 0 in {', '.join(differing)}. Give them all the same."
                )
            )


@contextmanager
def fail_together() -> Iterator[None]:
    """Either every process gets through this block, or each raises at its next exchange."""
    try:
        yield
    except BaseException as error:
        if process_count() > 1 and not hasattr(error, "is_known_to_all"):
            text = f"process {process_index()}: {error}".encode(errors="replace")
            _post(next(_rounds), _FAILED + text if isinstance(error, Exception) else _INTERRUPTED)
            _told(error)
        raise
    exchange_messages()


@contextmanager
def identical_compilation() -> Iterator[None]:
    """Keep the callers' paths and line numbers out of compiled programs, which they may differ in.

    From JAX 0.12, a collective waits for ever unless all have the same program to the last byte.
    """
    if process_count() == 1:
        yield
        return
    config, name = sys.modules["jax"].config, "jax_traceback_in_locations_limit"
    before = getattr(config, name)
    config.update(name, 0)
    try:
        yield
    finally:
        config.update(name, before)


def _told(error: BaseException) -> BaseException:
    vars(error)["is_known_to_all"] = True
    return error


def _is_distributed() -> bool:
    return "jax" in sys.modules and bool(sys.modules["jax"].distributed.is_initialized())


def _store() -> Any:
    """JAX has no public name for it."""
    from jax._src.distributed import global_state

    return global_state.client


def _post(number: int, message: bytes) -> None:
    _store().key_value_set_bytes(f"sls-jax/{number}/{process_index()}", message)


def _await(number: int, sender: int) -> bytes:
    while True:  # In short waits, so that signals are heard.
        try:
            return bytes(_store().blocking_key_value_get_bytes(f"sls-jax/{number}/{sender}", 500))
        except RuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
