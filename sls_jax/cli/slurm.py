"""Find this task's place in an srun from Slurm's environment variables."""

import os
import re

from .meeting import Member

_NEEDED = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


def slurm_member() -> Member:
    """The port and the variables that override it are those that JAX would use."""
    if missing := [name for name in _NEEDED if name not in os.environ]:
        raise ValueError(
            f"--slurm works under srun, which sets {missing[0]}. Elsewhere, give --coordinator."
        )
    job, nodes, count, number, _ = (os.environ[name] for name in _NEEDED)
    first = re.sub(r"\[(\d+)[^]]*\]", r"\1", nodes).split(",")[0]
    port = os.environ.get("JAX_COORDINATOR_PORT") or 2**16 - 2**12 + int(job) % 2**12
    address = os.environ.get("JAX_COORDINATOR_ADDRESS") or f"{first}:{port}"
    # A node may know its own name as loopback, which would shut the other nodes out.
    is_alone = first == re.sub(r"[][]", "", nodes)
    listening = address if is_alone else f"[::]:{address.rpartition(':')[2]}"
    listening = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", listening)
    return Member(address, listening, int(count), int(number), _own_gpus())


def _own_gpus() -> tuple[int, ...] | None:
    """None stands for all that the task can see.

    JAX would take the one GPU numbered SLURM_LOCALID. That leaves the others idle if a node has
    fewer tasks than GPUs, and does not exist if Slurm shows each task only its own.
    """
    environment, place = os.environ, int(os.environ["SLURM_LOCALID"])
    if {"JAX_LOCAL_DEVICE_IDS", "SLURM_GPUS_PER_TASK"} & environment.keys():
        return None
    layout = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, times in layout for _ in range(int(times or 1))]
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    if not by_node:
        return (place % len(visible.split(",")) if visible else place,)
    tasks = by_node[int(environment.get("SLURM_NODEID", 0))]
    if not visible:
        return None if tasks == 1 else (place,)
    gpus = len(visible.split(","))
    low, high = gpus * place // tasks, gpus * (place + 1) // tasks
    return tuple(range(low, max(high, low + 1)))
