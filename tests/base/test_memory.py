"""The memory that a cgroup or a GPU leaves to a solve is known."""

import pytest

import sls_jax as sls
from sls_jax.base import hardware
from sls_jax.base.hardware import free_bytes
from sls_jax.solvers.multiplicative import placement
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
        sls.solve(sls.binary(24), 0.5, accelerate=True)


def test_jaxs_fraction_of_a_gpu_is_known(monkeypatch):
    class H100:
        def memory_stats(self):
            return {"bytes_limit": int(0.75 * 80 * 2**30), "bytes_in_use": 0}

    measure = free_bytes
    monkeypatch.setattr(placement, "free_bytes", lambda _: measure(H100()))
    with as_on_a_gpu(), pytest.raises(ValueError, match=r"68.1 GiB.*60.0 GiB.*75%.*MEM_FRACTION"):
        sls.solve(sls.binary(33), 0.5, accelerate=True)
