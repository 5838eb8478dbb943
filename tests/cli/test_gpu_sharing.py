"""Each GPU of a host goes to one process. The GPUs are files in a scratch folder."""

import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sls_jax.base import hardware
from sls_jax.cli import multiprocess
from sls_jax.cli.gpu_sharing import (
    VisibleGpus,
    gpus_of_process,
    require_separate_gpus,
    visible_gpus,
)
from tests.support.processes import free_address

ALL = "0,1,2,3"


@pytest.fixture
def report(tmp_path, monkeypatch):
    """What a process reports on a host with four cards, of which its cgroup allows some."""
    (tmp_path / "dev").mkdir()
    for name in ("0", "1", "2", "3", "ctl", "-uvm"):
        (tmp_path / "dev" / f"nvidia{name}").touch()
    monkeypatch.setattr(hardware, "ROOT", tmp_path)

    def call(visible, allowed="0123", host="n1", **more):
        environment = more if visible is None else more | {"CUDA_VISIBLE_DEVICES": visible}
        with (
            mock.patch.object(os, "environ", environment),
            mock.patch.object(os, "access", lambda file, _: Path(file).name[-1] in allowed),
            mock.patch.object(socket, "gethostname", return_value=host),
        ):
            return visible_gpus()

    return call


def cards_taken(reports):
    require_separate_gpus(reports)
    taken = []
    for process, (_, cards) in enumerate(reports):
        numbers = gpus_of_process(reports, process) or range(len(cards))
        taken.append("".join(cards[number][-1] for number in numbers))
    return " ".join(taken)


@pytest.mark.parametrize(
    ("tasks", "cards"),
    [
        ([(ALL,)] * 4, "0 1 2 3"),
        ([(ALL,)] * 2, "01 23"),
        ([(None,)] * 2, "01 23"),
        ([("0,1",), ("0,1",), ("2,3",), ("2,3",)], "0 1 2 3"),
        ([("0,1",), ("2,3",)], "01 23"),
        ([("0,1",), ("1,0",)], "0 1"),
        ([("GPU-a,GPU-b",)] * 2, "a b"),
        ([("0", card) for card in "0123"], "0 1 2 3"),
        ([("0,1", cards) for cards in ("01", "23", "01", "23")], "0 2 1 3"),
        ([(ALL, "0123", host) for host in ("n1", "n2", "n1")], "01 0123 23"),
        ([("",), (None, "")], " "),
    ],
)
def test_every_gpu_has_one_task(tasks, cards, report):
    assert cards_taken([report(*task) for task in tasks]) == cards


@pytest.mark.parametrize("tasks", [[(ALL,)] * 8, [("0", card) for card in "01230123"]])
def test_more_tasks_than_gpus_are_refused(tasks, report):
    with pytest.raises(ValueError, match="share a GPU: n1 has 8 processes, which see 4 GPUs"):
        cards_taken([report(*task) for task in tasks])


def test_the_users_own_choice_stands(report):
    reports = [report(ALL, JAX_LOCAL_DEVICE_IDS="0")] * 8
    require_separate_gpus(reports)
    assert gpus_of_process(reports, 3) is None


@given(
    st.lists(st.lists(st.sampled_from("012345"), min_size=1, unique=True), min_size=1, max_size=4)
)
def test_a_division_that_is_accepted_uses_each_card_once(views):
    try:
        taken = cards_taken([VisibleGpus("n1", cards) for cards in views]).split(" ")
    except ValueError:
        assert sum(map(len, views)) > len(set().union(*views))
    else:
        assert all(taken)
        assert sorted("".join(taken)) == sorted(set().union(*views))


def test_the_handshake_tells_every_process_what_all_see(monkeypatch):
    address = free_address()
    monkeypatch.setattr(multiprocess, "visible_gpus", lambda: VisibleGpus("n1", ["a", "b", "c"]))
    processes = [multiprocess.ProcessInfo(address, address, 3, number) for number in range(3)]
    with ThreadPoolExecutor(3) as pool:
        ends = list(pool.map(multiprocess.connect_processes, processes))
    for channels, _ in ends:
        for channel in channels.values():
            channel.close()
    assert [gpus_of_process(ends[k][1], k) for k in range(3)] == [(0,), (1,), (2,)]


@pytest.fixture
def join(monkeypatch):
    """Join as process 1 of two that see these cards. JAX and the connection are stand-ins."""

    def call(cards, device=None):
        stand_in = mock.Mock(default_backend=lambda: "gpu")
        reports = [VisibleGpus("n1", cards)] * 2
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "jax", stand_in)
            patch.setattr(multiprocess, "connect_processes", lambda _: ({}, reports))
            patch.setattr(multiprocess, "ExitMonitor", mock.Mock())
            patch.setattr(multiprocess, "os", mock.Mock(environ={"XLA_FLAGS": "--own"}))
            patch.setattr(multiprocess, "sys", mock.Mock())
            patch.setattr(multiprocess, "open", mock.Mock(), raising=False)
            multiprocess.ProcessGroup().join(False, "127.0.0.1:5000", 2, 1, device)
            return stand_in, multiprocess.os.environ["XLA_FLAGS"]

    return call


def test_on_gpus_no_process_waits_for_another_to_compile(join):
    stand_in, flags = join(["a", "b"])
    assert stand_in.distributed.initialize.call_args.args[3] == (1,)
    assert flags == "--own --xla_gpu_shard_autotuning=false"
    stand_in.config.update.assert_any_call("jax_enable_compilation_cache", False)


def test_sharing_is_refused_only_if_the_gpus_are_used(join):
    with pytest.raises(ValueError, match="processes 0 and 1 would share a GPU"):
        join(["a"])
    join(["a"], "cpu")
