"""Divide the GPUs of each host among the processes that can see them, so that none has two.

Processes on one host need not see the same GPUs: Slurm can bind each task to its own, or to the
nearest few. Nor does a number always mean the same card, since a cgroup that hides some cards
numbers the others from 0. So each process reports the cards that it sees under names that hold for
the whole host, and all make the same division from those reports.
"""

import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ..base import hardware

# For NVIDIA and for AMD: the variable that selects GPUs, and the files that stand for them in /dev.
_VENDORS = (("CUDA_VISIBLE_DEVICES", "nvidia[0-9]*"), ("ROCR_VISIBLE_DEVICES", "dri/renderD*"))


class VisibleGpus(NamedTuple):
    """The GPUs that one process can see.

    Attributes:
        host: What tells its machine from the others.
        cards: A name for each GPU, in the order in which the process numbers them. There are none
            if nothing is known, or if the user has chosen the GPUs by JAX_LOCAL_DEVICE_IDS.
    """

    host: str
    cards: Sequence[str]


def visible_gpus() -> VisibleGpus:
    """The GPUs that this process can see. Finding them starts no driver."""
    host = socket.gethostname()
    with suppress(OSError):  # Containers on different machines may have one name.
        host += " " + (hardware.ROOT / "proc/sys/kernel/random/boot_id").read_text().strip()
    if "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return VisibleGpus(host, [])
    for variable, pattern in _VENDORS:
        files = (hardware.ROOT / "dev").glob(pattern)
        # A cgroup leaves all the files in sight, but denies access to those of other jobs.
        allowed = [file.name for file in files if os.access(file, os.R_OK | os.W_OK)]
        allowed.sort(key=lambda name: (len(name), name))
        if variable in os.environ:
            by_number = {str(number): name for number, name in enumerate(allowed)}
            entries = [entry.strip() for entry in os.environ[variable].split(",") if entry]
            return VisibleGpus(host, [by_number.get(entry, entry) for entry in entries])
        if allowed:
            return VisibleGpus(host, allowed)
    return VisibleGpus(host, [])


def gpus_of_process(reports: Sequence[VisibleGpus], process_id: int) -> tuple[int, ...] | None:
    """A process's equal part of the GPUs that it sees, among the processes that see the same.

    Args:
        reports: What each process sees, in the order of their ids.
        process_id: The process in question.

    Returns:
        That process's own numbers for its GPUs. None stands for all that it can see.
    """
    host, cards = reports[process_id]
    rivals = [
        other_id
        for other_id, other in enumerate(reports)
        if other.host == host and set(other.cards) == set(cards)
    ]
    if not cards or len(rivals) == 1:
        return None
    place = rivals.index(process_id)
    start = len(cards) * place // len(rivals)
    stop = max(len(cards) * (place + 1) // len(rivals), start + 1)
    # The rivals may number the cards differently, so all go by the order of the first.
    return tuple(cards.index(card) for card in reports[rivals[0]].cards[start:stop])


def require_separate_gpus(reports: Sequence[VisibleGpus]) -> None:
    """Raise a ValueError if `gpus_of_process` gives one GPU to two processes.

    Each would reserve most of its memory, and NCCL, which connects GPUs, refuses such a pair.
    """
    owners: dict[tuple[str, str], int] = {}
    for process_id, (host, cards) in enumerate(reports):
        for number in gpus_of_process(reports, process_id) or range(len(cards)):
            owner = owners.setdefault((host, cards[number]), process_id)
            if owner != process_id:
                on_host = [report for report in reports if report.host == host]
                card_count = len({card for report in on_host for card in report.cards})
                raise ValueError(
                    f"processes {owner} and {process_id} would share a GPU: {host.split()[0]} has "
                    f"{len(on_host)} processes, which see {card_count} GPUs. Start at most one "
                    "process for each GPU, and let each see either all of them or only its own."
                )
