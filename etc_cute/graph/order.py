"""Orders calls so that producers come before consumers, and refuses cycles."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Sequence

from etc_cute.errors import GraphError
from etc_cute.graph.call import Call
from etc_cute.graph.edges import Edge
from etc_cute.graph.tensors import Event


def notifiers(calls: Sequence[Call]) -> dict[Event, list[tuple[Call, Edge]]]:
    found: dict[Event, list[tuple[Call, Edge]]] = defaultdict(list)
    for call in calls:
        for edge in call.out_edges:
            found[edge.event].append((call, edge))
    return found


def sort_calls(calls: Sequence[Call]) -> list[Call]:
    """Program order, except that a call moves behind those that it waits for."""
    position = {call: number for number, call in enumerate(calls)}
    sources = notifiers(calls)
    awaited = {call: {p: e.event for e in call.in_edges for p, _ in sources[e.event]} for call in calls}
    consumers = defaultdict(list)
    for call in calls:
        for producer in awaited[call]:
            consumers[producer].append(call)

    ready = [position[call] for call in calls if not awaited[call]]
    ordered = []
    while ready:
        call = calls[heapq.heappop(ready)]
        ordered.append(call)
        for consumer in consumers[call]:
            del awaited[consumer][call]
            if not awaited[consumer]:
                heapq.heappush(ready, position[consumer])
    if len(ordered) < len(calls):
        raise GraphError(_describe_cycle(awaited))
    return ordered


def _describe_cycle(awaited: dict[Call, dict[Call, Event]]) -> str:
    path = [next(call for call in reversed(awaited) if awaited[call])]
    while (producer := next(iter(awaited[path[-1]]))) not in path:
        path.append(producer)
    cycle = path[path.index(producer) :]
    steps = [
        f"{call} waits for '{awaited[call][source].name}', which '{source.name}' notifies"
        for call, source in zip(cycle, [*cycle[1:], cycle[0]], strict=True)
    ]
    return "the calls form a cycle: " + "; ".join(steps)
