"""Save a sweep as it runs, so that the same call can take it up again after a kill.

docs/formats.md lists the content.
"""

import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base import atomic, cluster
from ..kernels.masses import MASSES_ENTRY_PREFIX, Masses
from . import archive
from .identity import digest_of, identify
from .method import Saved
from .packing import packed, unpacked
from .problem import Problem
from .solutions import Solution

FORMAT_VERSION = 2
# Running values of t are saved this often, unless saving would take over a tenth of the time.
SECONDS_BETWEEN_SAVES = 5.0
_FIELDS = ("t", "criterion", "method", "value", "gap", "efficiency_bound", "status", "iterations")


class Checkpoint:
    def __init__(self, path: atomic.PathLike, problem: Problem, method: list[object]) -> None:
        atomic.check_writable(path)
        self._path, self._problem = Path(path), problem
        self._identity = identify(problem, method)
        self._definition = digest_of(problem.space.definition())
        self._saved_at, self._save_seconds = time.monotonic(), 0.0
        self._saved_count = -1
        # What an earlier run left, by the place of each t in the grid.
        self.finished, self.running = self._open()

    def _open(self) -> tuple[dict[int, Solution], dict[int, Saved]]:
        with cluster.fail_together():
            header, groups = self._read(verify=True) if self._path.exists() else ({}, {})
        cluster.require_same_problem({"what the checkpoint holds": json.dumps(header)})
        if not header:
            return {}, {}
        finished = {
            int(index): Solution(
                **fields,
                design=design,
                origin=self._problem.origin,
                certificate=self._problem.certifier.certificate_kind(design),
            )
            for index, fields in header["finished"].items()
            for design in [unpacked(self._problem, groups[f"finished/{index}"])]
        }
        if header["format_version"] == 1 or self._has_coarse_search(header):
            judged = {index: self._judged_again(each) for index, each in finished.items()}
            finished = {index: each for index, each in judged.items() if each is not None}
        else:
            self._saved_count = len(finished)
        if cluster.process_index() == 0:
            atomic.remove_temporary_files(self._path)
        return finished, {index: groups[f"running/{index}"] for index in header["running"]}

    def _has_coarse_search(self, header: archive.Header) -> bool:
        """Whether its intervals were searched from an even grid, which can miss a narrow peak."""
        return self._problem.space.is_continuous and not header.get("resolves_intervals")

    def _judged_again(self, saved: Solution) -> Solution | None:
        """A saved result with today's certificate, or None if it must be solved again.

        Version 1 did not allow for rounding, and a coarse search may have called it converged.
        """
        if self._problem.space.unresolved_reason is not None:
            return None
        (found,) = self._problem.certifier.certify([saved.design], np.array([saved.t]))
        if found.singular or (saved.converged and not self._problem.tolerance.holds(found)):
            return None
        return replace(
            saved, value=found.value, gap=found.gap, efficiency_bound=found.efficiency_bound
        )

    def is_due(self, finished_count: int) -> bool:
        pause = 0.0 if finished_count > self._saved_count else SECONDS_BETWEEN_SAVES
        due = time.monotonic() - self._saved_at >= max(pause, 10 * self._save_seconds)
        return cluster.true_in_any_process(due)

    def save_finished(self, finished: dict[int, Solution]) -> None:
        """Add new results, and keep the running values of t as they were last saved."""
        if len(finished) == self._saved_count:
            return
        running = {}
        if len(finished) < len(self._problem.ts) and self._path.exists():
            header, groups = self._read()
            kept = (k for k in header["running"] if k not in finished)
            running = {k: self._own_share(groups[f"running/{k}"]) for k in kept}
        self.save(finished, running)

    def save(self, finished: dict[int, Solution], running: dict[int, Saved]) -> None:
        """Saved runs that have not been taken out of `self.running` are carried over."""
        began = time.monotonic()
        running = {k: self._own_share(saved) for k, saved in self.running.items()} | running
        header = {
            "format": "sls-jax checkpoint",
            "format_version": FORMAT_VERSION,
            "problem": self._identity,
            "definition": self._definition,
            "resolves_intervals": True,
            "finished": {k: {f: getattr(s, f) for f in _FIELDS} for k, s in finished.items()},
            "running": list(running),
        }
        groups = {f"finished/{k}": packed(self._problem, s.design) for k, s in finished.items()}
        archive.write(self._path, header, groups | {f"running/{k}": x for k, x in running.items()})
        if self.running:  # Their masses were in the files that have just been replaced.
            groups = self._read()[1]
            self.running.update({k: groups[f"running/{k}"] for k in self.running})
        self._saved_at, self._saved_count = time.monotonic(), len(finished)
        self._save_seconds = self._saved_at - began

    def _own_share(self, saved: Saved) -> Saved:
        masses = Masses.from_entries(saved).local_shard(self._problem.store.extent)
        return {
            name: x for name, x in saved.items() if not name.startswith(MASSES_ENTRY_PREFIX)
        } | masses.entries()

    def _read(self, verify: bool = False) -> tuple[archive.Header, dict[str, Saved]]:
        cure = "It is left untouched: give another path, or delete it to start again."
        try:
            header, groups = archive.read(self._path, verify)
            is_known = header["format_version"] in range(1, FORMAT_VERSION + 1)
            kinds = ("finished", "running")
            if is_known and set(groups) != {f"{kind}/{k}" for kind in kinds for k in header[kind]}:
                raise ValueError("the entries do not match the header")
        except MemoryError:
            raise
        except FileNotFoundError as error:
            raise ValueError(
                f"the checkpoint {self._path} lacks its part {error.filename}. The folder of its "
                f"parts must stay beside it, on a disk that all processes share. {cure}"
            ) from None
        except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
            raise ValueError(f"{self._path} is damaged, or is not a checkpoint. {cure}") from error
        if not is_known:
            raise ValueError(
                f"the checkpoint {self._path} has format version {header['format_version']}, and "
                f"this release reads up to version {FORMAT_VERSION}. Upgrade sls-jax."
            )
        differing = [key for key, x in self._identity.items() if header["problem"].get(key) != x]
        if header.get("definition") == self._definition:
            # Another processor may round the same model's gradients in another way.
            differing = [key for key in differing if key != "space"]
        if self._has_coarse_search(header):
            # The default tolerance followed that grid, and every result is judged again anyway.
            differing = [key for key in differing if key != "tolerance"]
        if differing:
            raise ValueError(
                f"the checkpoint {self._path} belongs to another problem: it differs in "
                f"{', '.join(differing)}. {cure}"
            )
        return header, groups
