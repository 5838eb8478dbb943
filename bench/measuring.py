"""Clocks, memory and Markdown tables."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any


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
    print(f"\n### {title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|", flush=True)
    for row in rows:
        cells = (
            f"{x:,.0f}"
            if isinstance(x, float) and x >= 100
            else f"{x:.3g}"
            if isinstance(x, float)
            else str(x)
            for x in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)
