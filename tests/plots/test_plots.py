"""Plots are written, and draw the right numbers."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import sls_jax as sls


@pytest.mark.parametrize(
    "line",
    [
        "solve --q 6 --t 0:0.99:0.03 --criterion A --plot p.png",
        "solve --loads 1:8 --limit 15 --t 0.5 --plot p.svg",
        "plan --names $a^,b,c --runs 6 --t 0.5 --plot p.png",
    ],
)
def test_plots_are_written(command, line):
    assert command(line)[0] == 0
    assert Path(line.split()[-1]).stat().st_size > 5000


def test_plots_draw_the_right_numbers():
    found = sls.sweep(sls.binary(6), [0.2, 0.8], "A")
    lines = sls.plots.psi(sls.binary(6), found[0], 0.2, "A").axes[0].lines
    assert_allclose(lines[1].get_xydata(), [[3, -found[0].value]])
    lines = sls.plots.masses(found).axes[0].lines
    assert_allclose([line.get_xdata()[0] for line in lines[-2:]], [sls.theory.t2(6), 7 / 8])
    curve = sls.plots.efficiency(found[0], sls.binary(6), [0.2, 0.8], "A").axes[0].lines[0]
    assert_allclose(curve.get_ydata(), [1, 0.9875], atol=5e-5)
