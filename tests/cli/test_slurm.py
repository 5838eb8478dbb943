"""How the command finds its coordinator and its GPU from Slurm's variables."""

import os

import pytest
from jax._src.clusters.slurm_cluster import SlurmCluster

from sls_jax.cli.multiprocess import process_info_from_slurm

TASK = {"SLURM_JOB_ID": "123456", "SLURM_NTASKS": "8", "SLURM_PROCID": "5", "SLURM_LOCALID": "1"}


def member(monkeypatch, nodes="gpu[07-08]", **more):
    monkeypatch.setattr(os, "environ", TASK | {"SLURM_STEP_NODELIST": nodes} | more)
    return process_info_from_slurm()


@pytest.mark.parametrize("nodes", ["n1", "n1,m2", "n[001-015],m2", "n[001,007-015]", "a,n[1-2]"])
def test_the_address_is_the_one_that_jax_finds(nodes, monkeypatch):
    found = member(monkeypatch, nodes)
    assert found.coordinator_address == SlurmCluster.get_coordinator_address(None, None)
    assert (found.process_count, found.process_id) == (8, 5)
    assert found.bind_address == (found.coordinator_address if nodes == "n1" else "[::]:62016")


@pytest.mark.parametrize(("nodes", "host"), [("n[3]", "n3"), ("r[1-2]n[4-6]-ib", "r1n4-ib")])
def test_lists_that_jax_misreads(nodes, host, monkeypatch):
    assert member(monkeypatch, nodes).coordinator_address == f"{host}:62016"


@pytest.mark.parametrize(
    ("tasks", "visible", "more", "gpus"),
    [
        ("4(x2)", "0,1,2,3", {}, (1,)),
        ("4,2", "0,1,2,3", {"SLURM_NODEID": "1"}, (2, 3)),
        ("1(x8)", "0,1,2,3", {"SLURM_LOCALID": "0"}, (0, 1, 2, 3)),
        ("4(x2)", "0", {}, (0,)),
        ("2(x4)", "0,1", {"SLURM_GPUS_PER_TASK": "2"}, None),
        ("4(x2)", "", {}, (1,)),
    ],
)
def test_every_gpu_has_one_task(tasks, visible, more, gpus, monkeypatch):
    more |= {"SLURM_STEP_TASKS_PER_NODE": tasks, "CUDA_VISIBLE_DEVICES": visible}
    assert member(monkeypatch, **more).gpus == gpus


def test_a_batch_script_without_srun_is_told(monkeypatch):
    monkeypatch.setattr(os, "environ", TASK)
    with pytest.raises(ValueError, match="under srun, which sets SLURM_STEP_NODELIST"):
        process_info_from_slurm()
