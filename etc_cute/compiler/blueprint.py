"""Runs the passes that need no DSL, and gathers all that code generation reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from etc_cute.abi import COMPUTE_WARPS, FIXED_PARAMS, WARP_SIZE
from etc_cute.compiler.audit import audit_edges
from etc_cute.compiler.crew import Crew, gather_crew
from etc_cute.compiler.groups import find_groups
from etc_cute.compiler.lower import lower
from etc_cute.compiler.memory import SECTOR_BYTES, MemoryPlan, plan_memory, round_up
from etc_cute.compiler.outline import outline
from etc_cute.compiler.program import Program
from etc_cute.compiler.share import Shared, share_code
from etc_cute.device.boxes import layout_algebra
from etc_cute.device.layout import (
    CONTROL_BYTES,
    MAX_LOOKAHEAD,
    SHARED_CAPACITY,
    Region,
    SharedLayout,
    lay_out_shared,
)
from etc_cute.device.scheduler import Plan, Scheduler
from etc_cute.device.tile import defines, loads
from etc_cute.errors import CompileError
from etc_cute.graph.call import Call
from etc_cute.graph.graph import Graph

MAX_PLAN_WORDS = 2**27
MAX_KINDS_OF_CALL = 128


@dataclass(frozen=True, eq=False)
class Blueprint:
    program: Program
    memory: MemoryPlan
    shared: Shared
    layout: SharedLayout
    scheduler: Scheduler
    plan: Plan
    # Where the scheduler's tables are in the table, and its arrays in the state.
    plan_tables: Mapping[str, Region]
    plan_state: Mapping[str, Region]
    state_bytes: int
    # Stamps that each warp may write; 0 for none.
    trace: int
    crew: Crew

    @property
    def workspace_bytes(self) -> int:
        return round_up(self.memory.workspace_bytes, SECTOR_BYTES)

    def calls_of_body(self, body: int) -> list[Call]:
        return [self.program.steps[step].call for step in self.shared.steps_of_body(body)]

    @property
    def compute_takes_stages(self) -> bool:
        return any(loads(body.tile) and not defines(body.tile, "mma") for body in self.shared.bodies)

    @property
    def loaders(self) -> int:
        """Warps that load."""
        return self.crew.loaders

    @property
    def threads(self) -> int:
        return self.crew.threads

    @property
    def ctas(self) -> int:
        """To a cluster."""
        return self.crew.ctas

    @property
    def prefetches(self) -> bool:
        return self.scheduler.prefetch and self.has_stages

    @property
    def address_params(self) -> int:
        ranks = self.program.ranks
        return len(FIXED_PARAMS) + len(self.shared.params) + (ranks + 1 if ranks > 1 else 0)

    @property
    def rehearsed(self) -> list[int]:
        """The calls whose code an idle CTA runs once for nothing. Shared code is cold only for its first call."""
        shared = self.shared
        if len(shared.bodies) < len(shared.rows) or self.ctas > 1:
            return []
        return [n for n, body in enumerate(shared.bodies) if body.ragged and getattr(body.tile, "rehearses", False)]

    @property
    def copies_rows(self) -> bool:
        return "task rows" in self.layout.regions

    @property
    def has_stages(self) -> bool:
        return "stages" in self.layout.regions


def make_blueprint(graph: Graph, scheduler: Scheduler, trace: int) -> Blueprint:
    program = find_groups(lower(graph))
    audit_edges(program)
    memory = plan_memory(program)
    shared = share_code(program, memory)
    if len(shared.wirings) > MAX_KINDS_OF_CALL:
        raise CompileError(
            f"the graph has {len(shared.wirings)} calls that differ in tile, shapes or edges, and so need code of "
            f"their own; the limit is {MAX_KINDS_OF_CALL}"
        )
    plan = scheduler.plan(outline(program, shared))
    _check_plan(plan, scheduler)
    rows_end = shared.rows_offset + len(shared.rows) * shared.row_words * 8
    tables, _ = _pack({name: len(table) for name, table in plan.tables.items()}, rows_end)
    state, state_bytes = _pack(plan.state, memory.state_bytes)
    crew = gather_crew([step.call for step in program.steps])
    layout = _lay_out(program, shared, scheduler, crew)
    return Blueprint(program, memory, shared, layout, scheduler, plan, tables, state, state_bytes, trace, crew)


def _check_plan(plan: Plan, scheduler: Scheduler) -> None:
    name = type(scheduler).__name__
    if not isinstance(plan, Plan):
        raise CompileError(f"{name}.plan must return a Plan, not {type(plan).__name__}")
    words = sum(plan.state.values()) + sum(map(len, plan.tables.values()))
    if words > MAX_PLAN_WORDS:
        raise CompileError(f"the scheduler {name} needs {words} words for this graph; the limit is {MAX_PLAN_WORDS}")


def _pack(words: Mapping[str, int], start: int) -> tuple[dict[str, Region], int]:
    regions, end = {}, round_up(start, SECTOR_BYTES)
    for name, count in words.items():
        regions[name] = Region(end, 4 * count)
        end += round_up(4 * count, SECTOR_BYTES)
    return regions, end


def _lay_out(program: Program, shared: Shared, scheduler: Scheduler, crew: Crew) -> SharedLayout:
    if not 1 <= scheduler.lookahead <= MAX_LOOKAHEAD:
        raise CompileError(f"a scheduler's lookahead is from 1 to {MAX_LOOKAHEAD}, not {scheduler.lookahead}")
    calls = [step.call for step in program.steps]
    # It may be a property that measures a layout.
    with layout_algebra():
        scratch, call = max(((getattr(each.tile, "shared_bytes", 0), each) for each in calls), key=lambda pair: pair[0])
    row_bytes = 8 * shared.row_words if len(shared.bodies) < len(shared.rows) else 0
    own = CONTROL_BYTES + (scheduler.lookahead + 1) * row_bytes
    if own + scratch > SHARED_CAPACITY:
        raise CompileError(
            f"{call}: shared memory: {scratch} bytes for the tile + {own} for barriers = "
            f"{scratch + own}, but a CTA has {SHARED_CAPACITY}"
        )
    has_stages = any(loads(call.tile) for call in calls)
    # A set for each group of compute warps, and one that they share. A warp has a lane and a bit for each barrier.
    groups = crew.compute_warps // COMPUTE_WARPS
    handoffs = min(crew.handoffs * (groups + (groups > 1)), WARP_SIZE)
    return lay_out_shared(scheduler.lookahead, scratch, has_stages, row_bytes, crew.ctas == 2, handoffs)
