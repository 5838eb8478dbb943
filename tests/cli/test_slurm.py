"""How the command finds its coordinator, under Slurm and without. No name is really looked up."""

import os
import socket

import pytest
from jax._src.clusters.slurm_cluster import SlurmCluster

from sls_jax.cli import multiprocess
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


def bind_address(monkeypatch, coordinator, resolved, **environment):
    """Where process 0 would listen, if every name stood for `resolved`. Nothing does listen."""
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(0, 0, 0, "", (resolved, 1))])
    return multiprocess._process_info_from_options(False, coordinator, 2, 0).bind_address


@pytest.mark.parametrize(
    ("coordinator", "resolved", "is_widened"),
    [
        ("node1:5000", "127.0.1.1", True),
        ("node1:5000", "::1", True),
        ("node1:5000", "192.0.2.7", False),
        ("localhost:5000", "127.0.0.1", False),
        ("127.0.0.1:5000", "127.0.0.1", False),
        ("[::1]:5000", "::1", False),
    ],
)
def test_the_coordinator_can_be_reached(coordinator, resolved, is_widened, monkeypatch, capsys):
    expected = "[::]:5000" if is_widened else coordinator
    assert bind_address(monkeypatch, coordinator, resolved) == expected
    assert ("every interface" in capsys.readouterr().err) == is_widened


def test_the_user_may_say_where_the_coordinator_listens(monkeypatch):
    own = {"JAX_COORDINATOR_BIND_ADDRESS": "192.0.2.7:5000"}
    assert bind_address(monkeypatch, "node1:5000", "127.0.1.1", **own) == "192.0.2.7:5000"
    assert member(monkeypatch, **own).bind_address == "192.0.2.7:5000"


@pytest.mark.parametrize(
    "variable", ["JAX_COORDINATOR_BIND_ADDRESS", "JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_PORT"]
)
def test_a_variable_without_a_port_is_named(variable, monkeypatch):
    with pytest.raises(ValueError, match=f"{variable}.* must be HOST:PORT"):
        member(monkeypatch, **{variable: "node1"})


def test_a_batch_script_without_srun_is_told(monkeypatch):
    monkeypatch.setattr(os, "environ", TASK)
    with pytest.raises(ValueError, match="under srun, which sets SLURM_STEP_NODELIST"):
        process_info_from_slurm()
