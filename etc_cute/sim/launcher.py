"""`launch`: check a launch as the driver would, then run it."""

from __future__ import annotations

import contextlib
import gc
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from etc_cute.sim.arguments import Argument, Arguments
from etc_cute.sim.counters import Counters
from etc_cute.sim.errors import SimulationError
from etc_cute.sim.lanes import WARP
from etc_cute.sim.machine import Geometry, Machine, Mark
from etc_cute.sim.memory import Buffer
from etc_cute.sim.program import SHARED_START, Program, load
from etc_cute.sim.report import Labels
from etc_cute.sim.special import WARPS_PER_SM
from etc_cute.sim.tensor_map import TensorMap

B200_SMS = 148
MAX_GRID = (2**31 - 1, 65535, 65535)
MAX_BLOCK = (1024, 1024, 64)
MAX_THREADS = 1024
MAX_CTAS_PER_SM = 32
OBJECTS_PER_COLLECTION = 500_000
SHARED_BYTES_PER_SM = 228 * 1024


@dataclass(frozen=True)
class Run:
    """What a finished launch leaves, apart from its writes to memory."""

    counters: Counters
    marks: list[Mark]
    modelled_us: float | None = None


def launch(
    ptx: str,
    *,
    grid: Sequence[int] | int,
    block: Sequence[int] | int,
    shared_bytes: int = 0,
    args: Sequence[Argument] = (),
    check: bool = False,
    seed: int | None = None,
    timing: bool = False,
    memory: Iterable[Buffer | torch.Tensor] = (),
    tensor_maps: Mapping[int, TensorMap] | None = None,
    cooperative: bool = False,
    sms: int = B200_SMS,
    labels: Labels | None = None,
    record: bool = False,
    expire_deadlines: bool = False,
    progress: Callable[[Counters], object] | None = None,
) -> Run:
    """Interpret the one kernel in `ptx`, on the tensors' own memory. A finding raises SimulationError.

    Args:
        args: tensors and buffers (passed as their addresses), numbers and tensor maps.
        check: also look for races, missing fences and uses of unwritten values.
        seed: run in a hostile but legal order; None is the plain order.
        memory: more that the kernel may reach, and names for tensors given elsewhere.
        tensor_maps: the maps that lie in global memory, by address.
        cooperative: refuse a grid that cannot be resident on `sms` SMs at once.
        labels: names for warps and addresses in reports.
        record: keep every `//@mark` in `Run.marks`.
        expire_deadlines: when every warp waits, let time pass so that the kernel can give up by itself.
        progress: called now and then with the live counters.
    """
    if timing:
        raise SimulationError("timing=True is not available: the simulator has no timing model", "unsupported")
    with _rare_collections():
        program = load(ptx, bool(check))
    geometry = _geometry(program, grid, block, shared_bytes, sms)
    if cooperative and math.prod(geometry.grid) > sms * geometry.ctas_per_sm:
        raise SimulationError(
            f"a cooperative grid of {math.prod(geometry.grid)} CTAs cannot be resident together: "
            f"{sms} SMs hold {geometry.ctas_per_sm} each"
        )
    arguments = Arguments(program, args, memory, tensor_maps or {})
    machine = Machine(program, geometry, arguments, seed=seed, labels=labels, record=record, progress=progress)
    # Overflow and NaN are ordinary results, and inactive lanes compute with anything.
    with np.errstate(all="ignore"), _rare_collections():
        machine.run(expire_deadlines)
    return Run(machine.counters, machine.marks or [])


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """A run keeps millions of small objects alive, and the collector would walk them again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _extents(name: str, given: Sequence[int] | int, limits: tuple[int, ...]) -> tuple[int, ...]:
    listed = [given] if isinstance(given, int) else list(given)
    extents = (*map(int, listed), *[1] * (3 - len(listed)))
    if len(extents) != 3 or not all(1 <= n <= limit for n, limit in zip(extents, limits, strict=True)):
        raise SimulationError(f"{name} {given} must have up to three extents, from 1 to {limits}")
    return extents


def _geometry(
    program: Program, grid: Sequence[int] | int, block: Sequence[int] | int, shared_bytes: int, sms: int
) -> Geometry:
    grid, block = _extents("grid", grid, MAX_GRID), _extents("block", block, MAX_BLOCK)
    threads, tuning = math.prod(block), program.kernel.tuning
    limit = min(MAX_THREADS, math.prod(tuning.get("maxntid", (MAX_THREADS,))))
    if threads > limit:
        raise SimulationError(f"block {block} has more than the {limit} threads that this kernel allows")
    if "reqntid" in tuning and block != _extents(".reqntid", tuning["reqntid"], MAX_BLOCK):
        raise SimulationError(f"block {block} is not the kernel's .reqntid {tuning['reqntid']}")
    shared = program.dynamic_shared + shared_bytes
    if shared_bytes < 0 or shared > SHARED_BYTES_PER_SM:
        raise SimulationError(
            f"{program.dynamic_shared - SHARED_START} static + {shared_bytes} dynamic bytes of shared memory "
            f"are not within the {SHARED_BYTES_PER_SM - SHARED_START} that a CTA can have"
        )
    if sms < 1:
        raise SimulationError(f"sms must be at least 1, not {sms}")
    ctas_per_sm = min(MAX_CTAS_PER_SM, WARPS_PER_SM // -(-threads // WARP), SHARED_BYTES_PER_SM // shared)
    return Geometry(grid, block, shared_bytes, sms, ctas_per_sm)
