"""Save a sweep as it runs, so that the same call can take it up again after a kill.

The file is a NumPy .npz archive, whose checksums reveal damage. docs/formats.md lists its content.
"""

import hashlib
import json
import time
import zipfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import atomic
from ..base.devices import from_every_process, process_index
from ..designs.cube import CubeDesign, EvenCubeDesign
from ..designs.design import Design
from ..designs.symmetric import SymmetricDesign
from ..kernels.lattice import Lattice
from ..kernels.masses import Masses
from ..spaces.interface import labels_of, spread_design
from .method import Saved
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
        self._identity = _identify(problem, method)
        self._saved_at, self._save_seconds = time.monotonic(), 0.0
        self._saved_count = -1
        # What an earlier run left, by the place of each t in the grid.
        self.finished, self.running = self._open()

    def _open(self) -> tuple[dict[int, Solution], dict[int, Saved]]:
        if not self._path.exists():
            return {}, {}
        header, groups = self._read()
        finished = {
            int(index): Solution(
                **fields,
                design=self._design(groups[f"finished/{index}"]),
                origin=self._problem.origin,
            )
            for index, fields in header["finished"].items()
        }
        if header["format_version"] == 1:
            judged = {index: self._judged_again(each) for index, each in finished.items()}
            finished = {index: each for index, each in judged.items() if each is not None}
        else:
            self._saved_count = len(finished)
        if process_index() == 0:
            atomic.remove_drafts(self._path)
        return finished, {index: groups[f"running/{index}"] for index in header["running"]}

    def _judged_again(self, saved: Solution) -> Solution | None:
        """Version 1 did not allow for rounding. A result that no longer holds is solved again."""
        (found,) = self._problem.certifier.certify([saved.design], np.array([saved.t]))
        if found.singular or (saved.converged and not self._problem.tolerance.holds(found)):
            return None
        return replace(
            saved, value=found.value, gap=found.gap, efficiency_bound=found.efficiency_bound
        )

    def is_due(self, finished_count: int) -> bool:
        pause = 0.0 if finished_count > self._saved_count else SECONDS_BETWEEN_SAVES
        due = time.monotonic() - self._saved_at >= max(pause, 10 * self._save_seconds)
        return bool(from_every_process(np.array(due))[0])

    def save_finished(self, finished: dict[int, Solution]) -> None:
        """Add new results, and keep the running values of t as they were last saved."""
        if len(finished) == self._saved_count:
            return
        running = {}
        if len(finished) < len(self._problem.ts) and self._path.exists():
            header, groups = self._read()
            running = {k: groups[f"running/{k}"] for k in header["running"] if k not in finished}
        self.save(finished, running)

    def save(self, finished: dict[int, Solution], running: dict[int, Saved]) -> None:
        began = time.monotonic()
        header = {
            "format": "sls-jax checkpoint",
            "format_version": FORMAT_VERSION,
            "problem": self._identity,
            "finished": {k: {f: getattr(s, f) for f in _FIELDS} for k, s in finished.items()},
            "running": list(running),
        }
        groups = {f"finished/{k}": self._arrays(s.design) for k, s in finished.items()}
        groups |= {f"running/{k}": saved for k, saved in running.items()}
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        arrays |= {
            f"{group}/{name}": x for group, saved in groups.items() for name, x in saved.items()
        }
        failure = None
        try:
            if process_index() == 0:
                with atomic.replacing(self._path) as stream:
                    np.savez(stream, **arrays)
        except OSError as error:
            failure = error
        if from_every_process(np.array(failure is not None)).any():
            raise failure or OSError(f"process 0 cannot write {self._path}.")
        self._saved_at, self._saved_count = time.monotonic(), len(finished)
        self._save_seconds = self._saved_at - began

    def _read(self) -> tuple[dict[str, Any], dict[str, Saved]]:
        cure = "It is left untouched: give another path, or delete it to start again."
        try:
            header, groups = self._unpack()
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
            raise ValueError(f"{self._path} is damaged, or is not a checkpoint. {cure}") from error
        if header["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"the checkpoint {self._path} has format version {header['format_version']}, and "
                f"this release reads up to version {FORMAT_VERSION}. Upgrade sls-jax."
            )
        differing = [key for key, x in self._identity.items() if header["problem"].get(key) != x]
        if differing:
            raise ValueError(
                f"the checkpoint {self._path} belongs to another problem: it differs in "
                f"{', '.join(differing)}. {cure}"
            )
        return header, groups

    def _unpack(self) -> tuple[dict[str, Any], dict[str, Saved]]:
        groups: dict[str, Saved] = defaultdict(dict)
        with zipfile.ZipFile(self._path) as archive:
            for entry in archive.namelist():
                group, _, name = entry.removesuffix(".npy").rpartition("/")
                with archive.open(entry) as stream:
                    groups[group][name] = np.lib.format.read_array(stream, allow_pickle=False)
                    if stream.read():  # The checksum is tested only at the entry's end.
                        raise ValueError(f"{entry} is longer than its array")
        header = json.loads(groups[""]["header"].tobytes())
        if header["format_version"] in range(1, FORMAT_VERSION + 1):
            listed = {f"{kind}/{k}" for kind in ("finished", "running") for k in header[kind]}
            if listed != set(groups) - {""}:
                raise ValueError("the entries do not match the header")
        return header, groups

    def _arrays(self, design: Design) -> Saved:
        if isinstance(design, SymmetricDesign):
            return {"classes": design.classes, "totals": design.totals}
        if isinstance(design, CubeDesign):
            return design.masses.entries(design.lattice.extent)
        settings = {} if design.settings is None else {"settings": design.settings}
        return {"points": design.points, "weights": design.weights, **settings}

    def _design(self, saved: Saved) -> Design:
        space = self._problem.space
        labels = labels_of(space, saved.get("settings"))
        if "points" in saved:
            return Design(saved["points"], saved["weights"]).labelled(labels)
        if "classes" not in saved:
            return spread_design(space, Masses.from_entries(saved))
        if isinstance(space.store, Lattice):
            return EvenCubeDesign(space.store, saved["classes"], saved["totals"], labels)
        return SymmetricDesign(space.q, saved["classes"], saved["totals"], labels)


def _identify(problem: Problem, method: list[object]) -> dict[str, str]:
    """A digest of each thing that decides the results. Devices do not, so they may change."""
    targets = problem.criterion.combinations(problem.space.basis)
    parts: dict[str, list[object]] = {
        "space": problem.space.identity(),
        "t": [problem.ts],
        "criterion": [problem.criterion.name if targets is None else targets],
        "method": [problem.method],
        "tolerance": [np.array(problem.tolerance)],
        "max_iter": [problem.max_iter],
        "start": [problem.start],
        "dtype": [problem.options.precision.name],
        "optimizer": method,
    }
    if problem.options.accelerate:  # It is told as a method, so that older files still match.
        parts["method"].append("accelerated")
    return {name: _digest(items) for name, items in parts.items()}


def _digest(items: list[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray):
            digest.update(f"{item.shape}".encode())
            flat = item.reshape(-1)
            for low in range(0, len(flat), 2**20):
                digest.update(flat[low : low + 2**20].astype("<f8").tobytes())
        else:
            digest.update(f"{item};".encode())
    return digest.hexdigest()[:32]
