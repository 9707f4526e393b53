"""Dispatch on a call's wiring, for the scheduler warp and the notifier."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from cutlass import Int32

from etc_cute.compiler.emit.frame import Frame, Launch
from etc_cute.compiler.share import Wiring
from etc_cute.device.values import Variable, switch

Case = Callable[[Frame, Wiring], Any]


def switch_wiring(
    launch: Launch, lane: Int32, call: Int32, wiring: Int32 | int, case: Case, results: int = 0, row: Any = None
) -> list[Int32]:
    """Runs ``case`` in the code of ``wiring``. It returns ``results`` values, or None for zeros."""
    shared = launch.blueprint.shared
    variables = [Variable.make() for _ in range(results)]

    def run(number: int) -> None:
        values = case(launch.frame(call, shared.steps_of_wiring(number), lane, row), shared.wirings[number])
        for variable, value in zip(variables, values or (), strict=False):
            variable.set(value)

    if isinstance(wiring, int):
        run(wiring)
    else:
        switch(wiring, [(number, partial(run, number)) for number in shared.scheduled_wirings])
    return [variable.get() for variable in variables]


def at_task(frame: Frame, wiring: Wiring, coord: Sequence[Int32]) -> Frame:
    return frame.bind(dict(zip(wiring.grid.coords, coord, strict=False)))
