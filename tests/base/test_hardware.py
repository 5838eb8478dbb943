"""Work goes to the devices that the user chose, in IEEE float64, and is compiled without tuning."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax._src import compiler

import sls_jax as sls
from sls_jax.base import hardware
from tests.support.devices import as_on_a_gpu

# Device 0 stands for JAX's first GPU, 1 is the user's choice, and 2 stands for the host's CPU.
EXPECTED_DEVICES = {
    "multiplicative:named": [1],
    "threads:default": [1],
    "optax:named": [1],
    "certify": [2],
    "newton:named": [1],
    "functions": [2],
    "anneal:default": [1],
    "plan": [2],
    "fit": [2],
    "fit:default": [1],
    "phi": [2],
    "pool:default": [1],
}


def test_work_stays_on_the_chosen_device_and_small_work_on_the_host():
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.placement_checks", ",".join(EXPECTED_DEVICES)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == EXPECTED_DEVICES


def pretend_default_platform(monkeypatch, platform, has_cpu=True):
    """Make JAX list one device of this platform as its default, and return that device."""
    device = SimpleNamespace(platform=platform, process_index=0)
    cpus = jax.devices("cpu")

    def devices(name=None):
        if name == "cpu" and not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return cpus if name == "cpu" else [device]

    monkeypatch.setattr(jax, "devices", devices)
    monkeypatch.setattr(jax, "local_devices", devices)
    return device


def test_only_large_work_goes_to_a_gpu_unasked(monkeypatch):
    gpu = pretend_default_platform(monkeypatch, "gpu")
    assert hardware.devices_for(2**20)[0].platform == "cpu"
    assert hardware.devices_for(2**30) == hardware.find_devices(None) == (gpu,)
    with jax.default_device("cpu"):
        assert hardware.devices_for(2**30)[0].platform == "cpu"
    with hardware.using_device("cpu"):
        assert hardware.find_devices(None)[0].platform == "cpu"
    pretend_default_platform(monkeypatch, "gpu", has_cpu=False)
    assert hardware.devices_for(1) == (gpu,)


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_a_platform_without_ieee_float64_is_passed_over(platform, monkeypatch):
    pretend_default_platform(monkeypatch, platform)
    assert hardware.devices_for(2**30)[0].platform == "cpu"
    found = sls.solve(sls.binary(3), 0.5, method="multiplicative")
    assert found.value == pytest.approx(sls.solve(sls.binary(3), 0.5).value)
    with pytest.raises(ValueError, match=r'"tpu" has no IEEE float64.*use "cpu"'):
        sls.solve(sls.binary(3), 0.5, device="tpu")
    pretend_default_platform(monkeypatch, platform, has_cpu=False)
    with pytest.raises(ValueError, match=f"only {platform}.*Add cpu to JAX_PLATFORMS"):
        sls.solve(sls.binary(3), 0.5, method="multiplicative")


def test_no_program_that_takes_the_masses_is_tuned(monkeypatch, tmp_path):
    """XLA's autotuner would make copies of the masses, on a device that they already fill."""
    compile_program = compiler.compile_or_get_cached
    space = sls.binary(5, (np.arange(5), 7))
    shape = "x".join(map(str, space.store.kernel("gpu").shape)) + "xf32>"
    levels = {}

    def record(backend, module, devices, options, *others):
        if shape in str(module):
            name = str(module.operation.attributes["sym_name"])
            levels[name] = dict(options.env_option_overrides).get("xla_gpu_autotune_level")
        return compile_program(backend, module, devices, options, *others)

    monkeypatch.setattr(compiler, "compile_or_get_cached", record)
    with as_on_a_gpu():
        options = {"dtype": "float32", "tol": 1e-3, "checkpoint": tmp_path / "saved"}
        sls.solve(space, 0.5, method="multiplicative", **options)
    assert len(levels) >= 3, levels  # The start, the step and the sums.
    assert set(levels.values()) == {0}, levels
