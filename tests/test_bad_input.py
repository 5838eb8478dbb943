"""Bad input gets a plain error, in Python and from the command."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import sls_jax as sls
from sls_jax import theory
from sls_jax.solvers.driver import Driver

CUBE = sls.binary(3)
LINE = np.column_stack([np.ones(9), np.arange(9)])
DESIGN = theory.p_odd(3)


def multiplicative(space, t=0.5, **options):
    return sls.sweep(space, t, method="multiplicative", **options)


CALLS = [
    *(
        (lambda t=t: sls.solve(CUBE, t), "t must")
        for t in (1, -0.1, np.nan, np.inf, "0.5", None, 1j, [0.1, 0.2])
    ),
    *((lambda q=q: sls.binary(q), "q must be a positive integer") for q in (0, -1, 2.5, "3", True)),
    (lambda: sls.binary(10**30), "too large"),
    (lambda: sls.sweep(CUBE, []), "empty"),
    (lambda: sls.sweep(CUBE, range(10**12)), "coarser"),
    (lambda: sls.sweep(CUBE, iter(lambda: 0.5, None)), "coarser"),
    (lambda: sls.solve(LINE, 0.5), r"candidates\(X\)"),
    (lambda: sls.solve(CUBE, 0.5, "E"), "unknown criterion"),
    (lambda: sls.solve(CUBE, 0.5, method="simplex"), "unknown method"),
    (lambda: sls.solve(CUBE, 0.5, "I", method="closed-form"), "closed-form"),
    (lambda: sls.solve(CUBE, 0.5, tol=0), "tol must be positive"),
    (lambda: sls.solve(CUBE, 0.5, delta=np.nan), "delta must be finite"),
    (lambda: sls.solve(CUBE, 0.5, max_iter=-1), "max_iter"),
    (lambda: sls.solve(CUBE, 0.5, dtype="float16"), "unknown dtype"),
    (lambda: sls.solve(CUBE, 0.5, dtype="float32"), "multiplicative"),
    (lambda: sls.solve(CUBE, 0.5, device="tpu:9"), "not there"),
    (lambda: sls.solve(CUBE, 0.5, device="cpu:99"), "not there"),
    (lambda: sls.solve(CUBE, 0.5, method="optax", optimizer="newton"), "unknown optimizer"),
    (lambda: sls.solve(CUBE, 0.5, sls.linear([1, 2])), "K must have 3 rows"),
    (lambda: sls.linear([0, 0]), "all zeros"),
    (lambda: sls.solve(sls.weight_classes(3), 0, sls.linear([1, 0, 0])), "symmetry"),
    (lambda: sls.solve(sls.candidates(LINE), np.nextafter(1, 0)), "too close to 1"),
    (lambda: multiplicative(CUBE, start=[1, 1]), "start must hold 7"),
    (lambda: multiplicative(CUBE, start=[1] * 6 + [-1]), r"start\[6\] is -1"),
    (lambda: multiplicative(CUBE, start=[1] * 6 + [np.nan]), "start must be finite"),
    (lambda: multiplicative(CUBE, start=[1, 1, 1, 0, 0, 0, 0]), "start is singular"),
    (lambda: multiplicative(sls.binary(40)), r"needs .* TiB.*weight_classes\(40\)"),
    (lambda: multiplicative(sls.binary(400)), "too many points"),
    (lambda: sls.solve(sls.binary(38), 0, method="optax"), "needs .* TiB"),
    (lambda: sls.candidates([[1, 2], [3, np.inf]]), r"X\[1, 1\] is inf"),
    (lambda: sls.candidates([[1, 2], [3]]), "equal length"),
    (
        lambda: sls.candidates(np.column_stack([LINE, LINE.sum(1)])),
        '"x3" is a combination of "x1" and "x2"',
    ),
    (lambda: sls.candidates(LINE * [0, 1]), '"x1" is all zeros'),
    (lambda: sls.binary(3, ([1, 2, 9], 5)), 'no nonsingular design.*"x3"'),
    (lambda: sls.binary(3, ([1, 1, 1], -1)), "no point at all"),
    (lambda: sls.binary(3, ([[1, -1, 0], [-1, 1, 0]], [0, 0])), "span 2 of 3"),
    (lambda: sls.binary(3, ([1, 2], 5)), "3 columns"),
    (lambda: sls.regression(lambda x, b: x ** b[0] / x, [2], [1, 0]), "x = 0.0"),
    (lambda: sls.regression(lambda x, b: np.exp(b[0] * x), [2], [1, 2]), "jax.numpy"),
    (lambda: sls.regression(lambda x, b: jnp.exp(b * x), [2, 1], [1, 2]), "one number"),
    (lambda: sls.phi(CUBE, [1, 0], 0.5), "p must hold 7"),
    (lambda: sls.psi(CUBE, np.ones(7) / 7, 1.5), "t must lie"),
    (lambda: sls.check_gradients(CUBE, 0.5, "E"), "unknown criterion"),
    (lambda: sls.Design([[1, 0]], [1, 1]), "weights must hold 1"),
    (lambda: sls.certify(sls.binary(4), DESIGN, 0.5), "need 4"),
    (lambda: sls.certify(CUBE, sls.Design([[2, 0, 0]], [1]), 0.5), "not in binary"),
    (lambda: sls.certify(sls.candidates(LINE), sls.Design([[1, 0.5]], [1]), 0), "not among"),
    (lambda: sls.efficiency(DESIGN, sls.Design([[1, 0, 0]], [1]), 0), "reference is singular"),
    (lambda: theory.hadamard(6), "no Hadamard"),
    (lambda: theory.hadamard(116), "none of the constructions"),
    (lambda: theory.t1(5), "even q"),
    (lambda: theory.d2(7), "4s . 1"),
    (lambda: sls.plan(CUBE, 2, 0.5), "at least q = 3"),
    (lambda: sls.plan(CUBE, 1, 0.5, done=[[1, 0, 0], [2, 0, 0]]), "span 1 of 3 .* at least 2"),
    (lambda: sls.plan(CUBE, 4, 0.5, done=sls.solve(CUBE, 0.5)), "needs their number"),
    (lambda: sls.plan(CUBE, 4, 0.5, done="sheet.csv"), "give load"),
    (lambda: sls.solve(CUBE, 0.5, done="sheet.csv", share=0.5), "not the name of a file"),
    (lambda: sls.plan(CUBE, 6, 0.5, done=np.eye(3), replicates=False), "4 were found"),
    (lambda: sls.plan(CUBE, 4, []), "empty"),
    (lambda: sls.plan(CUBE, 4, [0, 0.5], sls.custom(np.trace)), "no efficiency to compare"),
    (lambda: sls.plan(CUBE, 4, 0.5, time_limit=0), "time_limit"),
    (lambda: sls.plan(CUBE, 8, 0.5, replicates=False), "has 7"),
    (lambda: sls.estimate_t([1, 2]), "at least 4"),
    (lambda: sls.estimate_t([3.3] * 60), "no spread"),
    (lambda: sls.estimate_t([0, 0, 1] * 20), "two values"),
    (lambda: sls.t_from_shape(2, 4), "impossible"),
    (lambda: sls.fit(LINE[:3], [1, 2, 4]), "too few"),
    (lambda: sls.fit(LINE, LINE @ [0.1, 0.3]), "no spread"),
    (lambda: sls.fit(LINE, np.ones(8)), "must match"),
    (lambda: sls.fit(LINE[:, [1, 1]], np.arange(9) ** 2), "runs span 1 of 2"),
    (lambda: sls.save("design.xlsx", DESIGN), r"\.json or \.csv"),
]


@pytest.mark.parametrize(("call", "message"), CALLS, ids=[message for _, message in CALLS])
def test_python(call, message):
    with pytest.raises(ValueError, match=message):
        call()


SPACE_FAULTS = [
    ("--q 0", "positive integer"),
    ("--q 2.5", "positive integer"),
    ("--q abc", "not a finite number"),
    ("--q 1e20", "too large"),
    ("--q 3 --criterion E", "unknown criterion"),
    ("--q 3 --space ball", "unknown --space"),
    ("--q 3 --loads 1,2 --limit 2", "--q 2"),
    ("--loads 1,2,3", "--limit"),
    ("--loads 1,2,3 --limit nan", "finite"),
    ("--loads 1,2,9 --limit 5", "no nonsingular design"),
    ("--loads 1:1025 --limit 5000", "1,024"),
    ("--candidates missing.csv", "No such file"),
    ("--candidates empty.csv", "is empty"),
    ("--candidates nan.csv", "row 2, column 2"),
    ("--candidates .", "cannot read"),
    ("--candidates line.csv --t 0.9999999999999999", "too close to 1"),
    ("--q 3 --t nan", "finite"),
    ("--q 3 --t 0.99999999999999999", "[0, 1)"),
]
OUTPUT_FAULTS = [
    ("--out missing/d.csv", "cannot write"),
    ("--out d.txt", ".json or .csv"),
    ("--out folder.csv", "folder"),
    ("--plot missing/p.png", "cannot write"),
    ("--plot p.bmp", ".png"),
]
LINES = [
    *(
        (f"{c} --t 0.5 {x}", m)
        for c in ("solve", "plan --runs 9", "gradcheck")
        for x, m in SPACE_FAULTS
    ),
    *(
        (f"{c} --loads 1:4 --limit 6 --t 0 {x}", m)
        for c in ("solve", "plan --runs 9")
        for x, m in OUTPUT_FAULTS
    ),
    *(
        (f"{c} {x}", m)
        for c in ("fit", "certify --t 0")
        for x, m in (("missing.csv", "No such"), ("empty.csv", "empty"), ("nan.csv", "row 2"))
    ),
    ("solve --t 0.5", "--q"),
    ("solve --q 3 --t 0:0.9:1e-12", "1,000,000"),
    ("solve --q 3 --t 0.9:0:0.1", "empty"),
    ("solve --q 3 --t 0:0.9", "START:END:STEP"),
    ("solve --q 3,40 --t 0.5 --method multiplicative", "TiB"),
    ("solve --q 3 --t 0.5 --device tpu", "not there"),
    ("solve --q 3 --t 0.5 --checkpoint line.csv", "not a checkpoint"),
    ("solve --q 3 --t 0.5 --processes 2", "together"),
    ("solve --q 3 --t 0 --out d.json --checkpoint d.json", "both the checkpoint"),
    ("solve --loads 1:24 --limit 200 --t 0 --method multiplicative --out d.csv", "too many points"),
    ("plan --q 100000 --runs 100000 --t 0", "too large"),
    ("plan --q 3 --runs 1000000000 --t 0", "too large"),
    ("plan --names a,response --runs 4 --t 0", "rename"),
    ("gradcheck --q 40", "needs"),
    ("gradcheck --q 3 --seed -1", "seed"),
    ("fit line.csv", "too few"),
    ("fit line.csv --response z", 'no column "z"'),
    ("certify line.csv", "--t"),
    ("certify line.csv --t 0 --q 5", "need 5"),
]


@pytest.mark.parametrize(("line", "message"), LINES)
def test_the_command(line, message, command, monkeypatch):
    monkeypatch.delattr(Driver, "solve")  # No long work may start.
    Path("folder.csv").mkdir()
    files = {"empty.csv": "", "nan.csv": "a,b\n1,NaN\n2,3\n", "line.csv": "a,b\n1,0\n1,1\n1,3\n"}
    for name, content in files.items():
        Path(name).write_text(content)
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert err.count("\n") == 1
    assert message in err
    assert {path.name: path.read_text() for path in Path().iterdir() if path.is_file()} == files


@pytest.mark.parametrize(
    "line", ["solve --q 3", "solve --q 3 --t 0 --tol x", "plan --q 3 --t 0 --runs 1.5", "tables -x"]
)
def test_usage_errors(line, command):
    assert command(line)[0] == 2
