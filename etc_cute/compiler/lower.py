"""Graph -> Program: derives wait counts, and orders the data that grids and edges read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import torch

from etc_cute.compiler.counts import notify_count
from etc_cute.compiler.program import Links, Program, Step, Wait
from etc_cute.device.tile import loads
from etc_cute.errors import GraphError
from etc_cute.graph.call import Call
from etc_cute.graph.edges import Edge
from etc_cute.graph.expr import ZERO, Element, Expr, Load, as_expr, binary, find, substitute
from etc_cute.graph.function import DeviceFunction
from etc_cute.graph.graph import Graph
from etc_cute.graph.mailboxes import find_senders
from etc_cute.graph.order import notifiers
from etc_cute.graph.ranks import varies_by_rank
from etc_cute.graph.tensors import Event, Kind, Tensor, rank_dim, unused_name


class Census(DeviceFunction):
    """Has no body: its tasks only count the notifications that another call's tasks will make."""


def lower(graph: Graph) -> Program:
    graph.validate()
    return _Lowering(graph).run()


class _Lowering:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        tensors, self.calls = graph.resolve()
        self.position = {call: number for number, call in enumerate(self.calls)}
        self.sources, self.senders = notifiers(self.calls), find_senders(self.calls)
        self.users: dict[Tensor, list[Call]] = defaultdict(list)
        for call in self.calls:
            for tensor in dict.fromkeys(call.tensors):
                self.users[tensor].append(call)
        self.tensors = {tensor.name: tensor for tensor in tensors}
        self.finished: dict[Call, Event] = {}
        self.counts: dict[Event, Expr] = {}
        # The calls that must have finished before an event's count can be worked out.
        self.count_needs: dict[Event, list[Call]] = defaultdict(list)
        self.censuses: dict[Call, list[tuple[Call, Edge, list[Call]]]] = defaultdict(list)

    def run(self) -> Program:
        for event in dict.fromkeys(edge.event for call in self.calls for edge in call.in_edges):
            self._derive_count(event)
        steps = []
        for call in self.calls:
            censuses = [(self._census_step(*census), call in census[2]) for census in self.censuses[call]]
            steps += [step for step, reads_result in censuses if not reads_result]
            steps.append(self._step(call))
            steps += [step for step, reads_result in censuses if reads_result]
        return Program(
            tuple(self.graph.dims.values()),
            tuple(self.tensors.values()),
            tuple(_start_at_launch(self._add_finish(step), self.graph.ranks) for step in steps),
            self.graph.ranks,
            tuple(self.graph.gathers),
        )

    def _derive_count(self, event: Event) -> None:
        if event.spans_ranks:
            self.counts[event] = self._count_over_ranks(event)
            return
        count: Expr = ZERO
        tally = None
        for producer, edge in self.sources[event]:
            closed_form = notify_count(producer.grid, edge)
            if closed_form is not None:
                count += closed_form
                self.count_needs[event] += self._writers(_tensors_read(closed_form), producer)
                continue
            tally = tally or self._new_event(f"{event.name}.count", event.shape)
            name = f"{producer.name}.count({event.name})"
            census = Call(name, producer.site, Census(), producer.grid, (), {}, (), (), (), (), derives_edges=False)
            writers = self._writers(_tensors_read(*edge.index), producer, may_be_itself=True)
            self.censuses[producer].append((census, Edge(tally, edge.index), writers))
            self.count_needs[event].append(census)
            self.position[census] = self.position[producer]
        if tally:
            count += Load(tally, tuple(Element(axis) for axis in range(event.ndim)))
        self.counts[event] = count

    def _count_over_ranks(self, event: Event) -> Expr:
        if any(gather.arrived is event for gather in self.graph.gathers):
            return binary("min", Element(1), 1)
        ranks, count = self.graph.ranks, as_expr(0)
        for producer, edge in self.sources[event]:
            each = notify_count(producer.grid, edge)
            if each is None or find(Load, each):
                raise GraphError(
                    f"{producer} notifies {edge} across ranks, so its count must follow from the dims in closed form"
                )
            if varies_by_rank(ranks, each):
                count += sum(substitute(each, {rank_dim(ranks): as_expr(rank)}) for rank in range(ranks))
            else:
                count += each * ranks
        return count

    def _writers(self, tensors: Iterable[Tensor], reader: Call, may_be_itself: bool = False) -> list[Call]:
        """The calls that give ``tensors`` the values that ``reader``'s grid or edges are to see."""
        found = []
        for tensor in tensors:
            if tensor.read_only:
                continue
            able = [call for call in self.users[tensor] if call.written is None or tensor in call.written]
            writers = [call for call in able if self.position[call] < self.position[reader]]
            if may_be_itself and reader in able and (reader.written is not None or not writers):
                writers.append(reader)
            if not writers:
                raise GraphError(f"{reader} depends on the values of '{tensor.name}', which no earlier call writes")
            for call in able:
                if call.written is not None and call not in writers:
                    raise GraphError(f"{call} writes '{tensor.name}' while {reader} depends on its values")
            found += writers
        return found

    def _new_event(self, name: str, shape: tuple[Expr | int, ...]) -> Event:
        name = unused_name(name, self.tensors)
        event = self.tensors[name] = Event(name, shape, torch.int32, Kind.EVENT)
        return event

    def _finish_waits(self, calls: Iterable[Call]) -> tuple[Wait, ...]:
        """Waits for all the tasks of ``calls``, each behind those that its own count needs."""
        waits: list[Wait] = []
        for call in calls:
            if call not in self.finished:
                whole = [edge.event for edge in call.out_edges if not edge.index]
                own = [event for event in whole if len(self.sources[event]) == 1 and event not in call.inner_events]
                self.finished[call] = own[0] if own else self._new_event(f"{call.name}.finished", ())
            edge = Edge(self.finished[call], ())
            count = notify_count(call.grid, edge)
            assert count is not None
            waits += [*self._setup(call), Wait(edge, count)]
        return tuple(dict.fromkeys(waits))

    def _setup(self, call: Call) -> tuple[Wait, ...]:
        return self._finish_waits(self._writers([call.grid.ragged.tensor] if call.grid.ragged else [], call))

    def _links(self, call: Call, needs: list[Call], tallies: tuple[Edge, ...] = ()) -> Links:
        setup = self._setup(call)
        prelude = tuple(wait for wait in self._finish_waits(needs) if wait not in setup)
        covered = {wait.edge for wait in setup + prelude}
        waits = [Wait(edge, self.counts[edge.event]) for edge in call.in_edges]
        inner = call.inner_events
        return Links(
            setup,
            prelude,
            waits=tuple(wait for wait in waits if wait.edge.event not in inner and wait.edge not in covered),
            tallies=tallies,
            notifies=tuple(edge for edge in call.out_edges if edge.event not in inner),
            inner_waits=tuple(wait for wait in waits if wait.edge.event in inner),
            inner_notifies=tuple(edge for edge in call.out_edges if edge.event in inner),
        )

    def _step(self, call: Call) -> Step:
        needs = []
        for edge in call.in_edges:
            needs += self._writers(_tensors_read(*edge.index), call) + self.count_needs[edge.event]
        for edge in call.out_edges:
            needs += self._writers(_tensors_read(*edge.index), call, may_be_itself=True)
        links = self._links(call, [need for need in needs if need is not call])
        return Step(call, links, writes_own_index=call in needs, senders=tuple(dict.fromkeys(self.senders[call])))

    def _census_step(self, census: Call, tally: Edge, writers: list[Call]) -> Step:
        return Step(census, self._links(census, writers, (tally,)))

    def _add_finish(self, step: Step) -> Step:
        if step.call not in self.finished:
            return step
        finish = Edge(self.finished[step.call], ())
        if finish in step.links.notifies:
            return step
        return replace(step, links=replace(step.links, notifies=(*step.links.notifies, finish)))


def _start_at_launch(step: Step, ranks: int) -> Step:
    if not step.call.at_launch:
        return step
    call, links = step.call, step.links
    obstacles = [
        *(f"it waits for the event '{wait.edge.event.name}'" for wait in links.every_wait + links.inner_waits),
        *(f"it notifies the event '{edge.event.name}'; a mailbox needs none" for edge in links.every_notify),
        *(f"it receives from {sender}, which does not" for sender in step.senders if not sender.at_launch),
        *["its grid depends on data"] * (call.grid.ragged is not None),
        *["its tile loads stages"] * loads(call.tile),
        *(
            f"its box {name!r} is of a tensor that can change"
            for name, b in call.boxes.items()
            if not b.tensor.read_only
        ),
        *["the ranks must first meet"] * (ranks > 1),
    ]
    if obstacles:
        raise GraphError(f"{call} cannot start at launch: {obstacles[0]}")
    return replace(step, links=replace(links, at_launch=True))


def _tensors_read(*exprs: Expr) -> list[Tensor]:
    return list(dict.fromkeys(load.tensor for load in find(Load, *exprs)))
