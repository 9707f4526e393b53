"""Progress of long work, on standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

# Seconds between redraws. A log file gets few.
TERMINAL_INTERVAL, LOG_INTERVAL = 0.2, 10.0


@contextmanager
def step(what: str) -> Iterator[None]:
    print(f"{what} ...", file=sys.stderr, flush=True)
    start = time.perf_counter()
    yield
    print(f"  took {time.perf_counter() - start:.1f} s (measured on this host)", file=sys.stderr, flush=True)


class SimulationBar:
    """The simulator's ``progress`` callback: shows the bytes that the kernel has read."""

    def __init__(self) -> None:
        self._bar: Any = None

    @contextmanager
    def showing(self, expected_bytes: int) -> Iterator[None]:
        interval = TERMINAL_INTERVAL if sys.stderr.isatty() else LOG_INTERVAL
        with tqdm(
            total=expected_bytes, unit="B", unit_scale=True, mininterval=interval, delay=interval, leave=False
        ) as self._bar:
            yield

    def __call__(self, counters: Any) -> None:
        read = sum(counters.bytes_read_from(name) for name in ("gate_up", "down"))
        self._bar.update(min(read, self._bar.total) - self._bar.n)
