"""Which exit status an error gets."""

import pytest

from sls_jax.cli.exit_status import CommandExit


@pytest.mark.parametrize("name", ["NCCL_runs.csv", "Gloo.csv", "RESOURCE_EXHAUSTED.csv"])
def test_a_users_words_are_not_taken_for_those_of_xla(command, name):
    status, _, err = command(f"certify {name} --t 0")
    assert (status, name in err, "a fault" in err) == (2, True, False)


def test_the_errors_of_xla_are_recognised():
    lost = CommandExit.of_error(ValueError("UNKNOWN: Gloo all-reduce failed: Connection reset"))
    assert (lost.status, lost.may_be_secondary) == (3, True)
    full = CommandExit.of_error(RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 B"))
    assert (full.status, full.message.startswith("out of memory")) == (2, True)


def test_debugging_shows_any_error(command, monkeypatch):
    monkeypatch.setenv("SLS_JAX_DEBUG", "1")
    with pytest.raises(ValueError, match="t must lie"):
        command("solve --q 3 --t 1")


def test_an_interrupted_reduction_of_a_long_design_is_no_error(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("sls_jax.cli.solving.reduced_solution", interrupt)
    line = "solve --q 21 --subset 0,1 --t 0.5 --accelerate --tol 10 --reduce --out few.json"
    status, out, notes = command(line)
    assert status == 130
    assert "converged" in out
    assert "not yet reduced" in notes
