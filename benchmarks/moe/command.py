"""Runs a sweep and reports it."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from benchmarks.moe import measured, modelled
from benchmarks.moe.implementations import why_missing
from benchmarks.moe.options import parse
from benchmarks.moe.report import report
from benchmarks.moe.results import Results, say
from benchmarks.moe.workload import make_block, make_layer
from etc_cute.errors import Error

EXIT_FAILED, EXIT_INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(argv)
    reasons = {name: why_missing(name, options.on_gpu, options.format, options.sizes) for name in options.impls}
    results = Results(options, missing={name: reason for name, reason in reasons.items() if reason})
    names = [name for name, reason in reasons.items() if not reason]
    if not options.on_gpu:
        say(f"{options.why_device} Running on the simulator: every time is modelled.".strip())
    try:
        say("Drawing the weights ...")
        make = make_layer if options.block is None else functools.partial(make_block, options.block)
        layer = make(options.sizes, options.seed, options.device if options.on_gpu else "cpu", options.format)
        (measured if options.on_gpu else modelled).sweep(layer, names, results)
    except Error as error:
        results.omit("the rest of the sweep", error)
    except KeyboardInterrupt:
        say("Interrupted; reporting the rows that had finished.")
        return EXIT_INTERRUPTED
    finally:
        _publish(results)
    return EXIT_FAILED if results.failed or not results.rows else 0


def _publish(results: Results) -> None:
    print(report(results), flush=True)
    if results.options.plot and results.rows:
        from benchmarks.moe.plot import draw  # matplotlib is optional

        draw(results.rows).savefig(results.options.plot)
