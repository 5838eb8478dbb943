"""Time limits, with a counter for a clock, so that the machine's speed does not matter."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import sls_jax as sls
from oracles import equations
from sls_jax.solvers import driver, route

LOADS = np.arange(1, 11)
SPACE, X = sls.binary(10, (LOADS, 24)), equations.cube(10)[equations.cube(10) @ LOADS <= 24]
TS = [0.6, 0.1, 0.3, 0.2]
METHODS = [{"method": name} for name in ("newton", "multiplicative", "optax")] + [
    {"accelerate": True}
]


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    ticking = SimpleNamespace(monotonic=itertools.count().__next__)
    for module in (driver, route):
        monkeypatch.setattr(module, "time", ticking)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_the_best_so_far_has_its_true_gap(options):
    with pytest.warns(sls.ConvergenceWarning, match="time ran out"):
        sweeps = [sls.sweep(SPACE, TS, time_limit=limit, **options) for limit in (0.5, 2.5)]
    for found in itertools.chain(*sweeps):
        value, gap, _ = equations.certificate(X, found.design, found.t, "D")
        assert found.status == "time_limit"
        assert (found.value, found.gap) == pytest.approx((value, gap), abs=1e-11)
    assert [each.t for each in sweeps[1]] == TS
    assert sweeps[1][1].value > sweeps[0][1].value


@pytest.mark.parametrize("options", [METHODS[0], METHODS[3]], ids=str)
def test_a_checkpoint_goes_on_where_the_time_ran_out(options, tmp_path):
    with pytest.warns(sls.ConvergenceWarning):
        sls.sweep(SPACE, TS, time_limit=3.5, checkpoint=tmp_path / "saved", **options)
    resumed = sls.sweep(SPACE, TS, time_limit=1e9, checkpoint=tmp_path / "saved", **options)
    whole = sls.sweep(SPACE, TS, **options)
    assert [(x.value, x.iterations) for x in resumed] == [(x.value, x.iterations) for x in whole]


def test_the_command(command):
    status, out, _ = command("solve --q 8 --t 0:0.9:0.1 --accelerate --time-limit 0.5 --out d.csv")
    assert (status, out.count("time_limit")) == (1, 10)
    assert sls.load("d.csv")[0].status == "time_limit"
    assert command("solve --q 8 --t 0.5 --time-limit 0.5")[0] == 0
