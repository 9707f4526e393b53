"""The sweep on a GPU."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

import etc_cute as etc
from benchmarks.moe import gpu_timer
from benchmarks.moe.adapters import Prepare
from benchmarks.moe.implementations import load_on_gpu
from benchmarks.moe.peers import PEERS
from benchmarks.moe.results import Case, Results, WrongOutputError, checked_error, say
from benchmarks.moe.workload import least_work, make_tokens
from etc_cute.models.reference import ReferenceMoE


def sweep(layer: ReferenceMoE, names: Sequence[str], results: Results) -> None:
    options, device = results.options, layer.router.device
    torch.cuda.set_device(device)
    loaded: dict[str, Prepare] = {}
    for name in names:
        say(f"Loading {name} ...")
        with _omitting(results, name, name):
            loaded[name] = load_on_gpu(name, layer, max(options.tokens))
    flush = gpu_timer.l2_flusher(device)
    for routing, tokens in itertools.product(options.routings, options.tokens):
        x = make_tokens(layer, tokens, routing, options.seed)
        _compare(layer, x, {Case(name, tokens, routing): prepare for name, prepare in loaded.items()}, flush, results)


def _compare(
    layer: ReferenceMoE, x: torch.Tensor, cases: dict[Case, Prepare], flush: Callable[[], object], results: Results
) -> None:
    graphs: dict[Case, gpu_timer.Captured] = {}
    for case, prepare in cases.items():
        say(f"Preparing {case} ...")
        with _omitting(results, case, case.impl):
            captured = gpu_timer.capture(prepare(x))
            checked_error(case, layer, x, captured.fresh_output())
            graphs[case] = captured

    repeats, least = results.options.repeats, least_work(layer, x)
    samples = gpu_timer.time_interleaved(list(graphs.values()), repeats, flush)
    for (case, captured), times in zip(graphs.items(), samples, strict=True):
        with _omitting(results, case, case.impl):
            # State carried from one replay to the next could have gone wrong since the first comparison.
            error = checked_error(case, layer, x, captured.fresh_output())
            etc.synchronize()
            low, median, high = np.percentile(times, (10, 50, 90)).tolist()
            device = torch.cuda.get_device_name(x.device)
            results.add(case, median, least, us_p10=low, us_p90=high, repeats=repeats, error=error, device=device)


@contextmanager
def _omitting(results: Results, what: Case | str, name: str) -> Iterator[None]:
    """A library can raise anything. One that cannot run is only missing; a wrong answer fails the sweep."""
    try:
        yield
    except Exception as error:
        results.omit(what, error, fails=name not in PEERS or isinstance(error, WrongOutputError))
