"""Clocks, memory and Markdown tables."""

import importlib
import multiprocessing
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def run(name: str) -> None:
    warnings.filterwarnings("ignore", ".*did not converge")  # Timed runs are cut short on purpose.
    importlib.import_module(f"bench.{name.replace('-', '_')}").main()


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_of(count: int, work: Callable[[], Any]) -> float:
    return min(seconds(work) for _ in range(count))


def peak_gib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Unlike ru_maxrss, this does not carry over from the parent.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    scale = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def in_fresh_process(function: Callable[..., Any], *arguments: Any, limit: float = 900) -> Any:
    """For honest first calls and peaks of memory. None if it outlasts `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it in the page of benchmarks if that has a place with its title."""
    lines = [f"| {' | '.join(headings)} |", f"{'|---' * len(headings)}|"]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
    for row in rows:
        lines.append(f"| {' | '.join(map(_cell, row))} |")
        print(lines[-1], flush=True)
    publish(title, lines)


def publish(title: str, lines: Sequence[str]) -> None:
    place = re.compile(rf"(<!-- {re.escape(title)} -->\n)(\|.*\n)*")
    text = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(place.sub(lambda x: x[1] + "\n".join(lines) + "\n", text), encoding="utf-8")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)
