"""Times one engine. The command runs this in a process of its own, so that each starts cold and has the whole GPU."""

from __future__ import annotations

import json
import random
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.decode.engines import STARTERS

# Engines keep a few positions of the context for themselves.
SPARE_CONTEXT = 16


def measure(
    engine: str,
    model: str,
    vocabulary: int,
    batches: Sequence[int],
    prompt_tokens: int,
    new_tokens: int,
    repeats: int,
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    """The time per output token is that of ``new_tokens`` less that of one, so the prompts cancel."""
    draw, start = random.Random(0), time.perf_counter()
    generate = STARTERS[engine](model, max(batches), prompt_tokens + new_tokens + SPARE_CONTEXT, **options)

    def seconds(batch: int, count: int) -> float:
        # The last ids are special or padding, which some engines refuse.
        prompts = [draw.choices(range(vocabulary * 9 // 10), k=prompt_tokens) for _ in range(batch)]
        before = time.perf_counter()
        if (lengths := generate(prompts, count)) != [count] * batch:
            raise RuntimeError(f"{engine} gave {lengths} tokens, not {count} for each of {batch} prompts")
        return time.perf_counter() - before

    seconds(1, 1)
    warm_up_s, rows = time.perf_counter() - start, []
    for batch in batches:
        seconds(batch, 2)
        times = [(seconds(batch, new_tokens) - seconds(batch, 1)) / (new_tokens - 1) * 1e6 for _ in range(repeats)]
        spread = {"us_min": min(times), "us_max": max(times)}
        rows.append({"batch": batch, "us": statistics.median(times), **spread, "warm_up_s": warm_up_s})
        print(f"{engine}, batch {batch}: {rows[-1]['us']:.0f} µs a token, measured", file=sys.stderr, flush=True)
    return rows


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(measure(**json.loads(sys.argv[1]))))
