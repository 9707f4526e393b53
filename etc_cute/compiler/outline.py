"""Describes a Program to a scheduler."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np

from etc_cute.compiler.program import Program
from etc_cute.compiler.share import Shared
from etc_cute.device.scheduler import CallInfo, Outline
from etc_cute.graph.call import Call
from etc_cute.graph.expr import Dim
from etc_cute.graph.function import invoke
from etc_cute.graph.incidence import Incidence, Shapes, list_incidence
from etc_cute.graph.regions import extent, is_interval, tensor_of

# What any task costs, in the bytes that an SM could move meanwhile: about a microsecond. Assumed.
TASK_OVERHEAD_BYTES = 48 * 1024


def outline(program: Program, shared: Shared) -> Outline:
    firsts: dict[int, int] = {}
    sources: dict[object, list[int]] = defaultdict(list)
    calls, numbers = [], {step.call: number for number, step in enumerate(program.steps)}
    for number, step in enumerate(program.steps):
        links, grouped = step.links, step.links.groups.waits if step.links.groups else ()
        others = [wait for wait in links.every_wait + links.inner_waits if wait not in grouped]
        first = firsts.setdefault(shared.wirings[shared.rows[number][0]].body, number)
        calls.append(
            CallInfo(
                name=step.call.name,
                max_tasks=0 if links.at_launch else step.call.grid.max_tasks,
                data_dependent=step.call.grid.ragged is not None,
                max_groups=grouped[0].edge.event.max_elements if grouped else 0,
                group_producers=frozenset(source for wait in grouped for source in sources[wait.edge.event]),
                other_producers=frozenset(source for wait in others for source in sources[wait.edge.event])
                | {numbers[sender] for sender in step.senders},
                costs=partial(_costs, step.call, program.dims),
                groups_span_ranks=any(wait.edge.event.spans_ranks for wait in grouped),
                waits_for_ranks=any(wait.edge.event.spans_ranks and bool(sources[wait.edge.event]) for wait in others),
                notifies_ranks=any(edge.event.spans_ranks for edge in links.every_notify),
                repeats=None if first == number else first,
            )
        )
        for edge in links.every_notify:
            sources[edge.event].append(number)
    return Outline(tuple(calls), {dim.name: range(dim.min, dim.max + 1) for dim in program.dims})


def _costs(call: Call, dims: tuple[Dim, ...], values: Mapping[str, int]) -> np.ndarray:
    if call.grid.ragged or call.at_launch:
        return np.zeros(0)
    tasks = list_incidence(call.grid, (), Shapes({dim: np.array([values[dim.name]]) for dim in dims}, 1, False))
    declared = invoke(call.tile, "cost", [call.grid.coords], call.args)
    return TASK_OVERHEAD_BYTES + (_bytes_touched(call, tasks) if declared is None else tasks.evaluate(declared))


def _bytes_touched(call: Call, tasks: Incidence) -> np.ndarray:
    total = np.zeros(len(tasks.task))
    for region in (*(call.reads or ()), *(call.writes or ())):
        if region.tensor is tensor_of(region) and all(map(is_interval, region.index)):
            volume = np.full(len(tasks.task), float(region.tensor.dtype.itemsize))
            for index, size in zip(region.index, region.tensor.shape, strict=True):
                start, stop = (np.clip(tasks.evaluate(end), 0, tasks.evaluate(size)) for end in extent(index))
                volume *= np.maximum(stop - start, 0)
            total += volume
    return total
