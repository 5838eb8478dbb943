"""Digests (hashes) that tell whether two problems are the same.

A problem is compared with that of a checkpoint, and with those of the other processes.

Checkpoints on users' disks hold these digests, so what goes into them must never change.
"""

import hashlib
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ..base import cluster
from ..base.atomic import PathLike
from ..spaces.interface import Space
from . import archive
from .working import WorkingProblem

# An array is digested in pieces of so many entries, so that no copy of it is made.
_PIECE = 2**20


def identify(working: WorkingProblem, solver_identity: str | None) -> dict[str, str]:
    """A digest of each thing that decides the results, by the name that an error gives it.

    The devices are left out, so that a checkpoint can be resumed on others. `solver_identity` is
    any setting of the solver's own that matters, which for optax is the optimiser.
    """
    problem = working.problem
    criterion = problem.criterion.identity(working.space.basis)
    if problem.prior_runs is not None:
        criterion = [*criterion, *problem.prior_runs.identity()]
    if problem.aggregate is not None:
        criterion = [*criterion, problem.aggregate.goal, problem.ts, problem.prior]
    method: list[object] = [working.method.name]
    if working.options.accelerate:
        method.append("accelerated")
    parts: dict[str, list[object]] = {
        "space": working.space.identity(),
        "t": [working.ts],
        "criterion": criterion,
        "method": method,
        "tolerance": [np.array(working.tolerance)],
        "max_iter": [working.max_iter],
        "start": [working.start],
        "dtype": [working.options.precision.name],
        "optimizer": [solver_identity],
    }
    return {name: digest_of(items) for name, items in parts.items()}


def was_begun_on_points(checkpoint: PathLike | None, cube: Space) -> bool:
    """Whether a checkpoint exists, and holds the work of an iteration on this cube's own points.

    Earlier releases found less symmetry. What they began must go on as it was, since its states
    name points of the cube. A file that cannot be read is left for `Checkpoint` to explain.
    """
    if checkpoint is None:
        return False
    try:
        digests = archive.read(Path(checkpoint), verify=False)[0]["problem"]
        is_on_cube = digests["space"] == digest_of(cube.identity())
        return bool(is_on_cube and digests["method"] != digest_of(["closed-form"]))
    except Exception:  # Damage can surface as nearly any error of zipfile or NumPy.
        return False


def require_same_everywhere(working: WorkingProblem) -> None:
    """Refuse processes whose problems differ: they would wait for ever, or add up nonsense."""
    if cluster.process_count() == 1:
        return
    options = working.options
    settings = {
        "shard": options.shard,
        "device": options.device,
        "time_limit": options.time_limit and float(options.time_limit),
        "checkpoint": options.checkpoint is None,
        "the version of jax": version("jax"),
    }
    optimizer = options.optimizer if isinstance(options.optimizer, str) else None
    as_text = {name: str(value) for name, value in settings.items()}
    cluster.require_same_problem(identify(working, optimizer) | as_text)


def digest_of(items: list[object]) -> str:
    """A short hash of arrays, which count by their shapes and values, and of other things' text."""
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray):
            digest.update(f"{item.shape}".encode())
            flat = item.reshape(-1)
            for first in range(0, len(flat), _PIECE):
                digest.update(flat[first : first + _PIECE].astype("<f8").tobytes())
        else:
            digest.update(f"{item};".encode())
    return digest.hexdigest()[:32]
