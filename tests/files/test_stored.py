"""Files of each version, as they were first written. They must open whole in later releases."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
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


@pytest.mark.parametrize("path", sorted(STORED.glob("design-*")), ids=lambda path: path.name)
def test_a_design_opens_whole(path):
    design = sls.load(path)
    assert design.points.tolist() == [[1, 0, 2.5], [0, 1, 1], [1, 1, 0]]
    assert design.weights.tolist() == [0.125, 0.25, 0.625]


@pytest.mark.parametrize("path", sorted(STORED.glob("fit-*")), ids=lambda path: path.name)
def test_a_fit_opens_whole(path, command):
    record, found = json.loads(path.with_suffix(".json").read_text())["fit"], vars(sls.load(path))
    only_in_json = {"runs", "t_interval", "covariance", "response", "warnings"}
    assert found.keys() == record.keys() - (set() if path.suffix == ".json" else only_in_json)
    for name, value in found.items():
        is_numeric = np.asarray(value).dtype.kind == "f"
        assert (
            np.allclose(value, record[name], 1e-14, 0)
            if is_numeric
            else np.array_equal(value, record[name])
        )
    assert "holds a fit" in command(f"certify {path}")[2]


def test_an_augmentation_opens_with_its_prior_runs():
    with open(STORED / "stages-2.csv", encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    for name in ("stages-2.csv", "stages-2.json"):
        design = sls.load(STORED / name)
        assert design.settings.tolist() == [float(row["dose"]) for row in rows]
        assert (
            design.labels.log["response"] == [float(x["response"]) for x in rows[:24]] + [None] * 6
        )
