"""Sweeps on several devices and processes agree with the NumPy equations."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.marks import on_loopback
from tests.support.processes import ended, free_address

ROOT = Path(__file__).parents[2]
PROGRAM = [sys.executable, "-m", "tests.support.device_checks"]


def reports(folder, devices, *argument_lists, **environment):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    options["env"] = os.environ | environment
    ends = ended(
        [subprocess.Popen([*PROGRAM, folder, *each], **options) for each in argument_lists]
    )
    assert not any(status for status, _, _ in ends), ends
    return [json.loads(out.splitlines()[-1]) for _, out, _ in ends]


@pytest.mark.parametrize(
    ("devices", "checks"), [(3, "busy,wide,wide_as_on_a_gpu,accelerated"), (6, "busy,ternary")]
)
def test_any_number_of_devices_match_the_reference_and_stay_busy(devices, checks, tmp_path):
    (report,) = reports(tmp_path, devices, [checks])
    assert report["devices"] == devices
    assert report["error"] < 1e-10
    assert report["busy"] == [devices]


@on_loopback
def test_two_processes_each_hold_their_shard_and_hear_of_faults(tmp_path):
    address, checks = free_address(), "faults,shards,busy,wide,shared_passes"
    first, second = reports(tmp_path, 1, *([checks, address, number] for number in "01"))
    assert [first["t"], second["t"]] == [2 * 2**13, 2**13]
    assert first["cube"] == second["cube"] == 3 * 2**12
    assert max(first["error"], second["error"]) < 1e-10
    causes = ("tol must", "differs from process 0 in criterion", "log is full", "cannot write")
    for cause, heard, met in zip(causes, first["faults"], second["faults"], strict=True):
        assert cause in met
        assert met in heard
    assert {path.name for path in tmp_path.iterdir()} == {
        f"saved-{shard}{end}" for shard in ("t", "cube") for end in ("", ".parts")
    } | {"exponent"}
