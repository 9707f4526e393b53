"""A graph once its dependencies are explicit: what the later passes read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from etc_cute.graph.call import Call
from etc_cute.graph.edges import Edge
from etc_cute.graph.expr import Dim, Expr
from etc_cute.graph.tensors import RingGather, Tensor


@dataclass(frozen=True, repr=False)
class Wait:
    """Blocks until each element of ``edge`` has reached ``count``, an expression of that element."""

    edge: Edge
    count: Expr

    def __repr__(self) -> str:
        return f"{self.edge} >= {self.count}"


@dataclass(frozen=True)
class StepNumber:
    value: int


@dataclass(frozen=True)
class Groups:
    """A call's tasks, split by the element that they wait for in ``waits``.

    A group is ``runs`` runs of ``length`` tasks, ``stride`` apart, from ``first`` on; these are expressions of
    the element. On a ragged grid a group is a segment, with ``length`` tasks for each of its offsets.
    """

    waits: tuple[Wait, ...]
    first: Expr
    length: Expr
    runs: Expr
    stride: Expr


@dataclass(frozen=True)
class Feed:
    """A notifying edge that counts toward the groups of a later step."""

    consumer: Any
    edge: Edge


@dataclass(frozen=True)
class Links:
    """What surrounds each task of a call, in the order in which it happens."""

    # Orders the tensor of a ragged grid. Until then, nobody knows which tasks there are.
    setup: tuple[Wait, ...]
    # Orders the data that the other waits and the notifies read.
    prelude: tuple[Wait, ...]
    waits: tuple[Wait, ...]
    # Counts taken for other tasks' waits; the notifies publish them.
    tallies: tuple[Edge, ...]
    notifies: tuple[Edge, ...]
    # What the tile does in its own body.
    inner_waits: tuple[Wait, ...]
    inner_notifies: tuple[Edge, ...]
    groups: Groups | None = None
    feeds: tuple[Feed, ...] = ()
    # Whether the compute warps run it by themselves. To a scheduler it then has no tasks.
    at_launch: bool = False

    @property
    def every_notify(self) -> tuple[Edge, ...]:
        return self.notifies + self.inner_notifies

    @property
    def every_wait(self) -> tuple[Wait, ...]:
        return self.setup + self.prelude + self.waits


@dataclass(frozen=True, eq=False)
class Step:
    call: Call
    links: Links
    # Whether the call writes a tensor that its own out-edges read.
    writes_own_index: bool = False
    # The calls that post to the mailboxes which it receives from.
    senders: tuple[Call, ...] = ()

    def __str__(self) -> str:
        call, links = self.call, self.links
        args = ", ".join(arg.name if isinstance(arg, Tensor) else str(arg) for arg in call.args)
        lines = [f"{call.name}{call.grid}({args})"]
        lines += [f"  wait {wait}" for wait in links.every_wait]
        lines += [f"  receive from {sender.name}" for sender in self.senders]
        lines += [f"  inside, wait {wait}" for wait in links.inner_waits]
        lines += [f"  inside, notify {edge}" for edge in links.inner_notifies]
        lines += [f"  count {edge}" for edge in links.tallies]
        lines += [f"  notify {edge}" for edge in links.notifies]
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Program:
    dims: tuple[Dim, ...]
    tensors: tuple[Tensor, ...]
    # Producers come before their consumers.
    steps: tuple[Step, ...]
    ranks: int = 1
    gathers: tuple[RingGather, ...] = ()

    def __str__(self) -> str:
        return "\n".join(map(str, self.steps))
