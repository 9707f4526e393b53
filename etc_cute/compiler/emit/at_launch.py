"""Calls that start at launch: each CTA's compute warps take their share at once, with no scheduler in between."""

from __future__ import annotations

import cutlass
from cutlass import Int32, cute

from etc_cute.compiler.emit.bodies import BoundTile, compute_alone
from etc_cute.compiler.emit.frame import Launch
from etc_cute.compiler.emit.rows import warm_state
from etc_cute.device.barriers import Position
from etc_cute.device.ring import Header
from etc_cute.device.values import unflatten
from etc_cute.device.warp import Warp
from etc_cute.graph.expr import product


def run_calls_at_launch(launch: Launch, warp: Warp, meetings: Position) -> None:
    """In order, and they wait for nothing but each other's mailboxes, so the earliest unfinished one never waits."""
    for call, step in enumerate(launch.blueprint.program.steps):
        if step.links.at_launch:
            _run_share(launch, warp, meetings, call)


@cute.jit
def _run_share(launch: Launch, warp: Warp, meetings: Position, call: int) -> None:
    shared, shift = launch.blueprint.shared, launch.blueprint.ctas - 1
    wiring, frame = shared.wirings[shared.rows[call][0]], launch.frame(Int32(call), [call], warp.lane)
    # Ahead of whatever the tile prefetches.
    warm_state(frame, shared.bodies[wiring.body].args, always=True)
    frame.prepare_maps(shared.bodies[wiring.body].maps)
    # One lane has acquired them for all.
    cute.arch.sync_warp()
    sizes, tasks = [frame.evaluate(size) for size in wiring.grid.dense], frame.evaluate(product(wiring.grid.dense))
    for task in cutlass.range(cute.arch.block_idx()[0] >> shift, tasks, cute.arch.grid_dim()[0] >> shift, unroll=1):
        header = Header(wiring.body, call=Int32(call), coord=tuple(unflatten(task, sizes)))
        compute_alone(BoundTile.make(launch, warp, header, wiring.body, None), meetings)
