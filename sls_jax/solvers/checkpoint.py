"""A checkpoint: a sweep saved as it goes, so that the same call can take it up again after a kill.

A task is the work on one t. The checkpoint holds the solutions of the finished tasks, the states of
those in progress, and digests (hashes) that identify the problem. docs/formats.md lists the
content, and `archive` reads and writes the files.
"""

import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..base import atomic, cluster
from ..certificates.interface import upper_bound_of
from ..designs.design import Design
from ..designs.orbits import OrbitDesign, SymmetricDesign
from ..kernels.masses import MASSES_ENTRY_PREFIX, Masses
from ..spaces.interface import labels_of
from . import archive
from .dense import exponential_design
from .identity import digest_of, identify
from .interface import Arrays
from .route import Route
from .solutions import Solution, with_optimality
from .working import WorkingProblem

FORMAT_VERSION = 3
# Tasks in progress are saved this often, unless saving would take over a tenth of the time.
SECONDS_BETWEEN_SAVES = 5.0
# The fields of a finished task's `Solution` that the header holds.
_FIELDS = ("t", "criterion", "method", "value", "gap", "efficiency_bound", "status", "iterations")
_LEFT_UNTOUCHED = "It is left untouched: give another path, or delete it to start again."


class Checkpoint:
    """The file to which one job is saved. If it exists, it is read and checked at once.

    Args:
        path: The file.
        route: The route of the job.
        solver_identity: Any setting of the job's solver that decides the results, as text.

    Attributes:
        finished: The solutions that an earlier call left, by the index of their task.
        unfinished: The saved states that it left. The driver takes each out as it resumes it.
    """

    def __init__(self, path: atomic.PathLike, route: Route, solver_identity: str | None) -> None:
        atomic.check_writable(path)
        self._path = Path(path)
        self._working = route.working
        self._certifier = route.certifier
        self._identity = identify(route.working, solver_identity)
        self._definition = digest_of(route.working.space.definition())
        self._saved_at = time.monotonic()
        self._save_seconds = 0.0
        # How many finished tasks the file holds, or -1 if it must be written in any case.
        self._saved_count = -1
        self.finished: dict[int, Solution] = {}
        self.unfinished: dict[int, Arrays] = {}
        self._open()

    def is_due(self, finished_count: int) -> bool:
        """Whether it is time to save, in any process.

        A newly finished task is saved at once, unless saving would take over a tenth of the time.
        """
        pause = 0.0 if finished_count > self._saved_count else SECONDS_BETWEEN_SAVES
        is_due = time.monotonic() - self._saved_at >= max(pause, 10 * self._save_seconds)
        return cluster.true_in_any_process(is_due)

    def save(self, finished: dict[int, Solution], in_progress: dict[int, Arrays]) -> None:
        """Write these solutions and states. Saved states that are not yet resumed are kept too."""
        began = time.monotonic()
        carried = {
            index: self._with_local_masses(arrays) for index, arrays in self.unfinished.items()
        }
        states = carried | in_progress
        header = {
            "format": "sls-jax checkpoint",
            "format_version": FORMAT_VERSION,
            "problem": self._identity,
            "definition": self._definition,
            "resolves_intervals": True,  # Older files lack this: see `_has_coarse_search`.
            "finished": {
                index: {name: getattr(solution, name) for name in _FIELDS}
                for index, solution in finished.items()
            },
            "running": list(states),
        }
        groups = {
            f"finished/{index}": _design_to_arrays(self._working, solution.design)
            for index, solution in finished.items()
        }
        groups |= {f"running/{index}": arrays for index, arrays in states.items()}
        archive.write(self._path, header, groups)
        if self.unfinished:  # Their masses were in the files that have just been replaced.
            _, groups = self._read()
            self.unfinished.update({index: groups[f"running/{index}"] for index in self.unfinished})
        self._saved_at = time.monotonic()
        self._saved_count = len(finished)
        self._save_seconds = self._saved_at - began

    def save_finished(self, finished: dict[int, Solution]) -> None:
        """Add new solutions, and keep the tasks in progress as they were last saved."""
        if len(finished) == self._saved_count:
            return
        in_progress = {}
        if len(finished) < len(self._working.ts) and self._path.exists():
            header, groups = self._read()
            for index in header["running"]:
                if index not in finished:
                    in_progress[index] = self._with_local_masses(groups[f"running/{index}"])
        self.save(finished, in_progress)

    def _open(self) -> None:
        """Take in what the file holds, if there is one."""
        with cluster.fail_together():
            header, groups = self._read(verify=True) if self._path.exists() else ({}, {})
        cluster.require_same_problem({"what the checkpoint holds": json.dumps(header)})
        if not header:
            return
        needs_new_certificates = (
            header["format_version"] == 1
            or self._has_coarse_search(header)
            or not self._working.problem.criterion.has_exact_identity
        )
        for index, figures in header["finished"].items():
            design = _design_from_arrays(self._working, groups[f"finished/{index}"])
            solution = Solution(
                **figures,
                design=design,
                origin=self._working.origin,
                certificate=self._certifier.certificate_kind(design),
            )
            kept: Solution | None = solution
            if needs_new_certificates:
                kept = self._certified_again(solution)
            elif "exponent" in groups[f"finished/{index}"]:
                kept = self._certified_again(solution, upper_bound_of(solution.value, solution.gap))
            if kept is not None:
                self.finished[int(index)] = kept
        if not needs_new_certificates:
            self._saved_count = len(self.finished)
        if cluster.process_index() == 0:
            atomic.remove_temporary_files(self._path)
        self.unfinished = {index: groups[f"running/{index}"] for index in header["running"]}

    def _has_coarse_search(self, header: archive.Header) -> bool:
        """Whether the file is from an older release, whose search of intervals was coarse.

        That search began from an evenly spaced grid, and could miss a narrow peak of psi.
        """
        return self._working.space.is_continuous and not header.get("resolves_intervals")

    def _certified_again(self, saved: Solution, upper_bound: float = np.inf) -> Solution | None:
        """A saved solution with a fresh certificate, or None if it must be solved again.

        The saved certificate may be wrong in four ways. Format version 1 did not allow for
        rounding. A coarse search may have missed a peak. Another machine may round the masses of an
        exponent in another way. And a user's criterion may have changed under the same name, which
        only the value can reveal, and which is an error.

        `upper_bound` is one on the optimum that still holds, and serves if the fresh one is weak.
        """
        if self._working.space.unresolved_reason is not None:
            return None
        (optimality,) = self._certifier.certify([saved.design], np.array([saved.t]))
        has_moved = abs(optimality.value - saved.value) > saved.gap + 1e-6 * optimality.bound
        if has_moved and not self._working.problem.criterion.has_exact_identity:
            raise self._other_problem_error(["criterion"])
        if optimality.gap > 2 * saved.gap:  # A nearly singular design was certified by another.
            optimality = optimality.with_upper_bound(upper_bound)
        is_met = self._working.tolerance.is_met_by(optimality)
        if optimality.singular or (saved.converged and not is_met):
            return None
        return with_optimality(saved, optimality)

    def _with_local_masses(self, arrays: Arrays) -> Arrays:
        """A saved state with only the masses that this process is to write."""
        masses = Masses.from_entries(arrays).local_shard(self._working.store.extent)
        others = {
            name: array
            for name, array in arrays.items()
            if not name.startswith(MASSES_ENTRY_PREFIX)
        }
        return others | masses.entries()

    def _read(self, verify: bool = False) -> tuple[archive.Header, dict[str, Arrays]]:
        """The header and the groups of arrays, or an error if the file is not this job's."""
        try:
            header, groups = archive.read(self._path, verify)
            is_known = header["format_version"] in range(1, FORMAT_VERSION + 1)
            if is_known and set(groups) != _group_names(header):
                raise ValueError("the entries do not match the header")
        except MemoryError:
            raise
        except FileNotFoundError as error:
            raise ValueError(
                f"the checkpoint {self._path} lacks its part {error.filename}. The folder of its "
                f"parts must stay beside it, on a disk that all processes share. {_LEFT_UNTOUCHED}"
            ) from None
        except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
            raise ValueError(
                f"{self._path} is damaged, or is not a checkpoint. {_LEFT_UNTOUCHED}"
            ) from error
        if not is_known:
            raise ValueError(
                f"the checkpoint {self._path} has format version {header['format_version']}, and "
                f"this release reads up to version {FORMAT_VERSION}. Upgrade sls-jax."
            )
        self._require_same_problem(header)
        return header, groups

    def _require_same_problem(self, header: archive.Header) -> None:
        """Refuse a file whose digests differ from this job's, and say in what."""
        excused = set()
        if header.get("definition") == self._definition:
            # Another processor may round the same model's gradients in another way.
            excused.add("space")
        if self._has_coarse_search(header):
            # The default tolerance followed that grid, and every result is certified again anyway.
            excused.add("tolerance")
        differing = [
            name
            for name, digest in self._identity.items()
            if name not in excused and header["problem"].get(name) != digest
        ]
        if differing:
            raise self._other_problem_error(differing)

    def _other_problem_error(self, differing: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} belongs to another problem: it differs in "
            f"{', '.join(differing)}. {_LEFT_UNTOUCHED}"
        )


def _group_names(header: archive.Header) -> set[str]:
    """The groups of arrays that a file with this header must hold."""
    return {f"{stage}/{index}" for stage in ("finished", "running") for index in header[stage]}


def _design_to_arrays(working: WorkingProblem, design: Design) -> Arrays:
    """A finished design as named arrays."""
    if working.method.uses_relaxation and design.on_orbits is None and design.lattice is None:
        # Such a design has very many binary points, which take 64 times less room as bits.
        return {"bits": np.packbits(design.points > 0, axis=1), "weights": design.weights}
    return design.to_arrays()


def _design_from_arrays(working: WorkingProblem, arrays: Arrays) -> Design:
    """The design that `_design_to_arrays` stored. The names of the arrays tell its form."""
    space = working.result_space
    labels = labels_of(space, arrays.get("settings"))
    if "points" in arrays:
        return Design(arrays["points"], arrays["weights"]).with_labels(labels)
    if "exponent" in arrays:
        return exponential_design(working, arrays["exponent"], float(arrays["floor"]))
    if "bits" in arrays:
        points = np.unpackbits(arrays["bits"], axis=1, count=space.q)
        return Design(points, arrays["weights"]).with_labels(labels)
    if "kinds" in arrays:
        return OrbitDesign(arrays["kinds"], arrays["counts"], arrays["totals"], labels)
    if "classes" in arrays and working.store.lattice is not None:
        return space.symmetric_design(arrays["classes"], arrays["totals"])
    if "classes" in arrays:
        return SymmetricDesign(space.q, arrays["classes"], arrays["totals"], labels)
    masses = Masses.from_entries(arrays).local_shard(space.store.extent)
    blocks = {first: np.asarray(block) for first, block in masses.blocks.items()}
    return space.design_from_masses(replace(masses, blocks=blocks))
