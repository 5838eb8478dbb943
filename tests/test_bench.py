"""`python -m bench --tiny` reaches every benchmark, reports a failure, and leaves docs/ alone."""

import sys

import pytest

from bench import __main__ as command
from bench import measuring


def test_every_benchmark_is_listed():
    sources = (measuring.ROOT / "bench").glob("*.py")
    benchmarks = {path.stem for path in sources if "\nFULL = " in path.read_text("utf-8")}
    assert benchmarks == {name.replace("-", "_") for name in command.NAMES + command.ON_REQUEST}


def test_a_benchmark_that_raises_fails_the_command(monkeypatch, capsys):
    def stand_in(name, is_tiny):
        return [sys.executable, "-c", "1 / 0" if name == "scan" else "pass"]

    monkeypatch.setattr(command, "_command", stand_in)
    monkeypatch.setattr(sys, "argv", ["bench", "--tiny", "scan", "nist"])
    with pytest.raises(SystemExit, match=r"^failed: scan$"):
        command.main()
    assert "ZeroDivisionError" in capsys.readouterr().out


@pytest.mark.parametrize("is_tiny", [True, False])
def test_only_the_full_size_is_published(is_tiny, tmp_path, monkeypatch, capsys):
    from bench import reading

    page = tmp_path / "benchmarks.md"
    page.write_text(f"<!-- {reading.TINY.title} -->\n| old |\n")
    monkeypatch.setattr(measuring, "PAGE", page)
    monkeypatch.setattr(measuring, "_page", None)
    monkeypatch.setattr(reading, "FULL", reading.TINY)
    measuring.run_benchmark("reading", is_tiny)
    assert "loadtxt" in capsys.readouterr().out
    assert ("| old |" in page.read_text()) == is_tiny
