"""Compiles a graph with the DSL and packs the result as an Artifact."""

from __future__ import annotations

import contextlib
import gc
import io
import re
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cutlass import cute

from etc_cute import abi
from etc_cute.compiler.artifact import ARCHITECTURES, Artifact, CallName, Resources, TensorSpec
from etc_cute.compiler.blueprint import Blueprint, make_blueprint
from etc_cute.compiler.emit.blame import describe, find_compile_error, find_culprit
from etc_cute.compiler.emit.kernel import Megakernel
from etc_cute.compiler.footprints import encode_footprint
from etc_cute.compiler.outline import outline
from etc_cute.compiler.traced import Lookup
from etc_cute.device.dsl_versions import COMPILE_OPTIONS
from etc_cute.device.scheduler import Scheduler
from etc_cute.errors import CompileError
from etc_cute.graph.graph import Graph

MAX_REGISTERS = 255
# The driver's limit on a kernel's parameters, before CUDA 12.1 raised it.
MAX_PARAM_BYTES = 4096
# The DSL keeps what it is tracing in globals.
_DSL_LOCK = threading.RLock()


def build(graph: Graph, scheduler: Scheduler, arch: str, trace: int, cache: bool = True) -> Artifact:
    if arch not in ARCHITECTURES.values():
        raise CompileError(f"the architecture must be {' or '.join(ARCHITECTURES.values())}, not {arch!r}")
    blueprint = make_blueprint(graph, scheduler, trace)
    options = f"--gpu-arch {arch} --keep-ptx --keep-cubin --generate-line-info {COMPILE_OPTIONS}"
    lookup = Lookup(options, cache)
    artifact = _pack(blueprint, arch, trace, *_compile(blueprint, options, lookup))
    if lookup.found is None:
        lookup.entry.write(artifact)
    return artifact


def _pack(blueprint: Blueprint, arch: str, trace: int, ptx: str, cubin: bytes, resources: Resources) -> Artifact:
    """Graphs with one IR may differ in their names and tables, so only the code comes from the cache."""
    shared, placements = blueprint.shared, blueprint.memory.placements
    return Artifact(
        ptx=ptx,
        cubin=cubin,
        entry=_check_signature(ptx, blueprint),
        arch=arch,
        resources=resources,
        dims=blueprint.program.dims,
        tensors=tuple(TensorSpec(tensor, placements.get(tensor)) for tensor in blueprint.program.tensors),
        param_maps=shared.param_maps,
        table_maps=shared.table_maps,
        table=_make_table(blueprint),
        footprints=[encode_footprint(step) for step in blueprint.program.steps],
        relocations=tuple(
            (shared.rows_offset + (step * shared.row_words + column) * 8, weight)
            for step, column, weight in shared.relocations
        ),
        workspace_bytes=blueprint.workspace_bytes,
        trace=trace,
        state_bytes=blueprint.state_bytes,
        calls=tuple(
            CallName(step.call.name, step.call.site, len(step.call.grid.coords), sorted(info.producers))
            for step, info in zip(blueprint.program.steps, outline(blueprint.program, shared).calls, strict=True)
        ),
        shared_regions={name: (r.offset, r.bytes) for name, r in blueprint.layout.regions.items()},
        state_regions={name: (r.offset, r.bytes) for name, r in blueprint.plan_state.items()},
        ctas=blueprint.ctas,
        compute_warps=blueprint.crew.compute_warps,
        ranks=blueprint.program.ranks,
        gathers=blueprint.program.gathers,
    )


def _param_sizes(blueprint: Blueprint) -> list[int]:
    maps = len(blueprint.shared.param_maps)
    return [8] * blueprint.address_params + [4] * len(blueprint.program.dims) + [abi.TENSOR_MAP_BYTES] * maps


def _compile(blueprint: Blueprint, options: str, lookup: Lookup) -> tuple[str, bytes, Resources]:
    # A tensor map is aligned, which may cost up to its own size in padding.
    if (param_bytes := sum(_param_sizes(blueprint)) + abi.TENSOR_MAP_BYTES) > MAX_PARAM_BYTES:
        raise CompileError(
            f"the graph's inputs, outputs and their tensor maps take {param_bytes} bytes of kernel parameters, "
            f"over the limit of {MAX_PARAM_BYTES}; declare those that do not change with g.weight"
        )
    kernel = Megakernel(blueprint)
    with tempfile.TemporaryDirectory(prefix="etc-cute-") as folder:
        log = Path(folder, "ptxas.yaml")
        options += f" --dump-dir '{folder}' --remark-filter ptxas --remark-output '{log}'"
        try:
            # The DSL repeats ptxas's findings there; they are read from the log instead.
            with _DSL_LOCK, _without_garbage_collection(), contextlib.redirect_stderr(io.StringIO()):
                compiled = cute.compile(
                    kernel, *kernel.example_arguments(), options=options, trace_finalize_hooks=lookup
                )
        except Exception as error:
            if lookup.found is not None:
                return lookup.found.ptx, lookup.found.cubin, lookup.found.resources
            if ours := find_compile_error(error):
                raise ours from ours.__cause__
            culprit = find_culprit(error, [step.call for step in blueprint.program.steps])
            raise CompileError(f"{culprit}: {describe(error)}") from error
        return compiled.__ptx__, compiled.__cubin__, _read_resources(log.read_text(), blueprint)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of objects, and each full collection walks all of torch's too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_resources(log: str, blueprint: Blueprint) -> Resources:
    memory = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log)
    registers = re.search(r"Used (\d+) registers", log)
    if not memory or not registers:
        raise CompileError(f"ptxas did not report the kernel's registers and spills:\n{log}")
    tiles = ", ".join(dict.fromkeys(body.tile.name for body in blueprint.shared.bodies))
    if int(memory[2]) and int(memory[1]) > max(
        getattr(body.tile, "stack_bytes", 0) for body in blueprint.shared.bodies
    ):
        crew = blueprint.crew
        budget = min(max(crew.equal_registers, crew.wanted_registers), MAX_REGISTERS)
        others = f" (and each outside compute {crew.other_registers})" if crew.moves_registers else ""
        raise CompileError(
            f"registers: a thread has {budget} × 4 = {budget * 4} bytes{others}, and ptxas had to spill "
            f"{memory[2]} more; keep fewer values live at once (tiles: {tiles})"
        )
    if blueprint.crew.moves_registers and int(registers[1]) != blueprint.crew.equal_registers:
        # setmaxnreg would wait for ever for registers that the CTA was never given.
        raise CompileError(f"ptxas gave each thread {registers[1]} registers, not {blueprint.crew.equal_registers}")
    if static := re.search(r"(\d+) bytes smem", log):
        raise CompileError(
            f"a tile allocates {static[1]} bytes of static shared memory; use task.shared (tiles: {tiles})"
        )
    return Resources(blueprint.threads, int(registers[1]), int(memory[1]), int(memory[2]), blueprint.layout.bytes)


def _check_signature(ptx: str, blueprint: Blueprint) -> str:
    """The entry's name. The runtime packs the parameters itself, so they must be the ones it expects."""
    entry = re.search(r"\.entry\s+(\w+)\s*\((.*?)\)", ptx, re.DOTALL)
    assert entry is not None
    declared = re.findall(r"\.param\b[^,]*?\.[ubs](\d+)\b[^,\[]*(?:\[(\d+)\])?", entry[2])
    sizes = [int(bits) // 8 * int(count or 1) for bits, count in declared]
    if sizes != _param_sizes(blueprint):
        raise CompileError(f"the DSL gave the kernel parameters of {sizes} bytes, not {_param_sizes(blueprint)}")
    return entry[1]


def _make_table(blueprint: Blueprint) -> bytes:
    """Room for the tensor maps, a row for each call, and the scheduler's tables."""
    shared = blueprint.shared
    rows = np.array([[*row, *[0] * (shared.row_words - len(row))] for row in shared.rows], dtype="<i8")
    table = bytes(shared.rows_offset) + rows.tobytes()
    for name, region in blueprint.plan_tables.items():
        table = table.ljust(region.offset, b"\0") + np.asarray(blueprint.plan.tables[name], dtype="<i4").tobytes()
    return table
