"""What all the benchmarks use: clocks, memory and Markdown tables."""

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

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "benchmarks.md"
# Where tables are written besides being printed: nowhere, until `publish_to` is called.
_page: Path | None = None


def run_benchmark(name: str, is_tiny: bool) -> None:
    """Run one benchmark in this process. Only at full size are its tables published."""
    warnings.filterwarnings("ignore", ".*did not converge")  # Timed solves are cut short.
    benchmark = importlib.import_module(f"bench.{name.replace('-', '_')}")
    if is_tiny:
        benchmark.main(benchmark.TINY)
        if left_out := getattr(benchmark, "TINY_LEAVES_OUT", None):
            print("\nLeft out:", left_out)
    else:
        publish_to(PAGE)
        benchmark.main(benchmark.FULL)


def publish_to(page: Path) -> None:
    """Write the tables that this process prints from now on into a page."""
    global _page
    _page = page


def seconds(work: Callable[[], Any]) -> float:
    """The wall time of one call."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_of(count: int, work: Callable[[], Any]) -> float:
    """The shortest wall time of so many calls."""
    return min(seconds(work) for _ in range(count))


def peak_gib() -> float:
    """The most memory that this process has held, in GiB."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike ru_maxrss, this does not carry over from the parent.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    scale = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale


def in_fresh_process(function: Callable[..., Any], *arguments: Any, limit: float = 900) -> Any:
    """Call a function in a new process, for an honest first call and peak of memory.

    The result is None if the call outlasts `limit` seconds.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it in the page of benchmarks if this process publishes."""
    lines = [f"| {' | '.join(headings)} |", f"{'|---' * len(headings)}|"]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
    for row in rows:
        lines.append(f"| {' | '.join(map(_cell, row))} |")
        print(lines[-1], flush=True)
    if _page is not None:
        _publish(_page, title, lines)


def _publish(page: Path, title: str, lines: Sequence[str]) -> None:
    """Replace the table that follows a comment with this title, if the page has one."""
    place = re.compile(rf"(<!-- {re.escape(title)} -->\n)(\|.*\n)*")
    text = page.read_text(encoding="utf-8")
    page.write_text(place.sub(lambda x: x[1] + "\n".join(lines) + "\n", text), encoding="utf-8")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)
