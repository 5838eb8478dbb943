"""Tell whether two problems are the same: that of a checkpoint, or that of another process."""

import hashlib
from importlib.metadata import version

import numpy as np

from ..base import cluster
from .problem import Problem


def require_same_everywhere(problem: Problem) -> None:
    """Processes that differ in any of these would wait for each other, or add up nonsense."""
    if cluster.process_count() == 1:
        return
    options = problem.options
    steering = {
        "shard": options.shard,
        "device": options.device,
        "time_limit": options.time_limit and float(options.time_limit),
        "checkpoint": options.checkpoint is None,
        "the version of jax": version("jax"),
    }
    optimizer = options.optimizer if isinstance(options.optimizer, str) else None
    cluster.require_same_problem(
        identify(problem, [optimizer]) | {k: str(x) for k, x in steering.items()}
    )


def identify(problem: Problem, optimizer: list[object]) -> dict[str, str]:
    """A digest of each thing that decides the results. Devices do not, so they may change."""
    parts: dict[str, list[object]] = {
        "space": problem.space.identity(),
        "t": [problem.ts],
        "criterion": problem.identity(),
        "method": [problem.method],
        "tolerance": [np.array(problem.tolerance)],
        "max_iter": [problem.max_iter],
        "start": [problem.start],
        "dtype": [problem.options.precision.name],
        "optimizer": optimizer,
    }
    if problem.options.accelerate:  # It is told as a method, so that older files still match.
        parts["method"].append("accelerated")
    return {name: digest_of(items) for name, items in parts.items()}


def digest_of(items: list[object]) -> str:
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
