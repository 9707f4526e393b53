"""The sweep on the simulator's timing model."""

from __future__ import annotations

import itertools
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any

import torch

from benchmarks.moe import triton_moe
from benchmarks.moe.implementations import TRITON, our_layer
from benchmarks.moe.options import Options
from benchmarks.moe.results import Case, Results, checked_error, say
from benchmarks.moe.triton_launch import count_registers
from benchmarks.moe.workload import least_work, make_tokens
from etc_cute import sim
from etc_cute.models.reference import ReferenceMoE

MOST_TOKENS_TO_COMPARE = 8
HEARTBEAT_S = 30.0

# What a worker inherits by fork, so that the weights are never copied.
_layer: ReferenceMoE
_options: Options


def sweep(layer: ReferenceMoE, names: Sequence[str], results: Results) -> None:
    options = results.options
    for name in names:
        if name != TRITON:
            say(f"Compiling {name} ...")
            # Before the fork, so that the workers find the kernel in the cache.
            our_layer(name, layer, max(options.tokens), device="sim", sms=options.sms)

    with _workers(layer, options) as pool:

        def finished(work: Callable[[Case], Any], cases: Sequence[Case]) -> Iterator[tuple[Case, Any]]:
            futures = {pool.submit(work, case): case for case in cases}
            for future in as_completed(futures):
                try:
                    outcome = future.result()
                except Exception as error:
                    results.omit(futures[future], error)
                else:
                    yield futures[future], outcome

        if not options.verify:
            tokens = options.tokens[0] if options.tokens[0] <= MOST_TOKENS_TO_COMPARE else 1
            right = []
            for case, error in finished(_compare, [Case(name, tokens, options.routings[0]) for name in names]):
                say(f"{case}: relative error {error:.1e} against fp32 PyTorch")
                right.append(case.impl)
            names = [name for name in names if name in right]

        cases = itertools.starmap(Case, itertools.product(names, options.tokens, options.routings))
        # Longest first, so that no worker starts a long run when the others are nearly done.
        longest_first = sorted(cases, key=lambda case: (case.tokens, case.impl == TRITON), reverse=True)
        for case, details in finished(_model, longest_first):
            results.add(case, **details)


@contextmanager
def _workers(layer: ReferenceMoE, options: Options) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("fork"), _start_worker, (layer, options))
    try:
        yield pool
    except BaseException:
        # A shutdown alone would wait for runs that take minutes.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        pool.shutdown()


def _start_worker(layer: ReferenceMoE, options: Options) -> None:
    global _layer, _options
    _layer, _options = layer, options
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # OpenMP's threads do not survive a fork.
    torch.set_num_threads(1)


def _compare(case: Case) -> float:
    x = make_tokens(_layer, case.tokens, case.routing, _options.seed)
    y, _, _ = _simulate(case, x)
    return checked_error(case, _layer, x, y)


def _model(case: Case) -> dict[str, Any]:
    x = make_tokens(_layer, case.tokens, case.routing, _options.seed)
    # A fresh model has a cold L2.
    y, runs, registers = _simulate(case, x, timing=sim.TimingModel(assumed=_options.assumed), values=_options.verify)
    launch_us = {name: float(run.modelled_us) for name, run in runs.items()}
    return {
        "us": sum(launch_us.values()),
        "least": least_work(_layer, x),
        "launches": len(runs),
        "launch_us": launch_us,
        "bytes_read": int(sum(run.counters.bytes_read for run in runs.values())),
        "mma_flops": int(sum(run.counters.mma_flops for run in runs.values())),
        "registers": registers,
        "error": checked_error(case, _layer, x, y) if _options.verify else None,
        "device": f"a model of a B200 with {_options.sms} SMs",
        "assumed": _options.assumed,
    }


def _simulate(case: Case, x: torch.Tensor, **settings: Any) -> tuple[torch.Tensor, dict[str, sim.Run], int]:
    """The output, each launch's run, and the most registers that a thread needs."""
    settings |= {"sms": _options.sms, "progress": _heartbeat(case)}
    if case.impl == TRITON:
        plan = triton_moe.plan(_layer, x)
        return plan.y, plan.simulate(**settings), max(count_registers(each.compile().ptx) for each in plan.launches)
    ours = our_layer(case.impl, _layer, max(_options.tokens), device="sim", **settings)
    y = ours(x)
    return y, {"layer": ours.last_run}, ours.kernel.resources.registers


def _heartbeat(case: Case) -> Callable[[Any], None]:
    start = latest = time.monotonic()

    def beat(counters: Any) -> None:
        nonlocal latest
        if time.monotonic() - latest >= HEARTBEAT_S:
            latest = time.monotonic()
            say(f"  {case}: simulating for {latest - start:.0f} s, {counters.bytes_read / 1e6:.0f} MB into a launch")

    return beat
