"""The memory that a cgroup or a GPU leaves to a solve is known."""

import re
from pathlib import Path
from unittest.mock import Mock

import pytest

import sls_jax as sls
from sls_jax.base import hardware
from sls_jax.base.hardware import free_bytes
from sls_jax.problems.problem import checked_problem
from sls_jax.solvers.multiplicative import placement
from sls_jax.solvers.options import Options
from sls_jax.solvers.route import route
from tests.support.devices import as_on_a_gpu

MIB = 2**20
SLURM_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_1\n",
    "sys/fs/cgroup/slurm/job_7/step_0/task_1/memory.max": "max\n",
    "sys/fs/cgroup/slurm/job_7/memory.max": 100 * MIB,
    "sys/fs/cgroup/slurm/job_7/memory.current": 90 * MIB,
    "sys/fs/cgroup/slurm/job_7/memory.stat": f"active_file {10 * MIB}\ninactive_file {20 * MIB}\n",
}
SLURM_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/job_7\n0::/\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 100 * MIB,
    "sys/fs/cgroup/memory/slurm/job_7/memory.usage_in_bytes": 90 * MIB,
    "sys/fs/cgroup/memory/slurm/job_7/memory.stat": f"total_inactive_file {30 * MIB}\n",
}
# A container's own group is mounted as the root, whatever its path on the host.
CONTAINER = {"proc/self/cgroup": "0::/docker/1f\n", "sys/fs/cgroup/memory.max": 40 * MIB}


@pytest.mark.parametrize("files", [SLURM_2, SLURM_1, CONTAINER])
def test_a_cgroups_limit_is_known(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(hardware, "ROOT", tmp_path)
    with pytest.raises(ValueError, match="and 40 MiB is available"):
        sls.solve(sls.binary(24), 0.5, method="multiplicative")


def test_jaxs_fraction_of_a_gpu_is_known(monkeypatch):
    class H100:
        def memory_stats(self):
            return {"bytes_limit": int(0.75 * 80 * 2**30), "bytes_in_use": 0}

    measure = free_bytes
    monkeypatch.setattr(placement, "free_bytes", lambda _: measure(H100()))
    with as_on_a_gpu(), pytest.raises(ValueError, match=r"68.2 GiB.*60.0 GiB.*75%.*MEM_FRACTION"):
        sls.solve(sls.binary(33), 0.5, method="multiplicative")


def test_optax_knows_the_memory_of_its_gpu(monkeypatch):
    monkeypatch.setattr("sls_jax.solvers.gradient_ascent.free_bytes", lambda _: 40 * MIB)
    with pytest.raises(ValueError, match=r"optax on binary.20. needs .* and 40 MiB is available"):
        sls.solve(sls.binary(20), 0.5, method="optax")


def test_the_script_for_slurm_asks_for_the_memory_that_stored_masses_need(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "cluster.md").read_text("utf-8")
    asked = {name: int(x) for name, x in re.findall(r"--([a-z-]+)=(\d+)", page)}
    tasks = asked["ntasks-per-node"]
    options = Options(method="multiplicative", shard="cube", checkpoint=tmp_path / "saved")
    working = route(checked_problem(sls.binary(32), [0.5], "D"), options).working
    vars(working)["devices"] = working.devices[:1] * asked["nodes"] * asked["gpus-per-node"]
    monkeypatch.setattr(
        placement, "Mesh", lambda x, axes: Mock(shape=dict(zip(axes, x.shape, strict=True)))
    )
    monkeypatch.setattr(placement, "free_bytes", lambda _: 60 * 2**30)
    monkeypatch.setattr(placement.cluster, "exchange_messages", lambda *_: [b"node"] * tasks)

    def place(gib):
        # Python, JAX and CUDA's libraries are taken to hold 4 GiB in each task.
        monkeypatch.setattr(hardware, "available_bytes", lambda: (gib - 4 * tasks) * 2**30)
        with as_on_a_gpu():
            placement.choose_placement(working)

    place(asked["mem"])
    with pytest.raises(ValueError, match=r"needs 4\.2 GiB"):
        place(32)
