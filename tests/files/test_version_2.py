"""Files of version 2, as they were first written. They must open whole in every later release."""

import json
import shutil
from pathlib import Path

import pytest

import sls_jax as sls

STORED = Path(__file__).parent.parent / "stored"


@pytest.mark.parametrize(
    "name",
    [
        "counts-2.csv",
        "counts-2.json",
        "stage-2.csv",
        "maximin-2.csv",
        "maximin-2.json",
        "sheet-2.csv",
        "sheet-2.xlsx",
        "plan-2.json",
    ],
)
def test_it_is_certified_from_itself_alone(name, command):
    shutil.copy(STORED / name, name)
    status, out, err = command(f"certify {name} --tol 1e-8 --json")
    assert status == 0, err
    found, (again, *_) = sls.load(name), json.loads(out)["certificates"]
    if isinstance(found, sls.Design):
        assert sorted(set(found.to_frame().resin)) == ["01", "=B", "NA"]
    else:
        saved = found[0] if isinstance(found, list) else found
        assert again["value"] == pytest.approx(saved.value, rel=1e-11)
        assert again["certificate"] == saved.certificate


def test_a_checkpoint_is_taken_up(tmp_path):
    shutil.copy(STORED / "checkpoint-2.npz", tmp_path / "saved")
    space, ts = sls.binary(6, ([1, 2, 3, 4, 5, 6], 10)), [0.1, 0.5]
    resumed = sls.sweep(space, ts, checkpoint=tmp_path / "saved")
    assert [x.value for x in resumed] == pytest.approx([x.value for x in sls.sweep(space, ts)])
