"""Make this process one of several that run the same command."""

import argparse
import os
import re
import sys
from contextlib import suppress

from ..base import checks
from .endings import BAD_INPUT, Ending
from .meeting import Member, meet
from .slurm import slurm_member
from .watch import Watch


class Company:
    """The other processes, if there are any."""

    def __init__(self) -> None:
        self.watch: Watch | None = None
        self._has_tried = False

    def join(
        self, slurm: bool, coordinator: str | None, count: int | None, number: int | None
    ) -> bool:
        """Say whether this process is the one that prints and writes."""
        self._has_tried = True
        if (member := _member(slurm, coordinator, count, number)) is None:
            return True
        self.watch = Watch(member.number, meet(member))
        import jax

        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        # Left alone, JAX would listen on every interface and look for a cluster to join.
        jax.distributed.initialize(
            member.address,
            member.total,
            member.number,
            member.gpus,
            coordinator_bind_address=member.listening,
            cluster_detection_method="deactivate",
        )
        # The collectives print to standard output, which must hold nothing but the results.
        sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")  # noqa: SIM115
        os.dup2(2, 1)
        return jax.process_index() == 0

    def leave(self, ending: Ending, arguments: list[str]) -> None:
        """In company, this does not return."""
        if self.watch:
            self.watch.finish(ending)
        if ending.status != BAD_INPUT or self._has_tried:
            return
        # The command was refused before it could join, and the others are waiting for it.
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        parser.add_argument("--slurm", action="store_true")
        for name, kind in (("--coordinator", str), ("--processes", int), ("--process-id", int)):
            parser.add_argument(name, type=kind)
        with suppress(argparse.ArgumentError, ValueError, KeyboardInterrupt):
            if member := _member(*vars(parser.parse_known_args(arguments)[0]).values()):
                meet(member, ending.message or "its command was refused.")


def _member(
    slurm: bool, coordinator: str | None, count: int | None, number: int | None
) -> Member | None:
    if (coordinator, count, number) == (None, None, None):
        return slurm_member() if slurm else None
    if coordinator is None or count is None or number is None:
        raise ValueError("--coordinator, --processes and --process-id go together: give all.")
    found = re.fullmatch(r".+:(\d{1,5})", coordinator)
    if not found or not 0 < int(found[1]) < 2**16:
        raise ValueError(f'--coordinator must be HOST:PORT, not "{coordinator}".')
    checks.whole_number(number, "--process-id", 0, checks.whole_number(count, "--processes") - 1)
    return Member(coordinator, coordinator, count, number)
