"""Puts a kernel's addresses and warps into the graph's words, for the simulator's reports and the GPU's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from etc_cute import abi
from etc_cute.compiler.artifact import Artifact
from etc_cute.graph.draw import legible
from etc_cute.graph.tensors import RANK, format_shape

MAX_REPORT_LINES = 12
BARRIER_BYTES = 8


def describe_task(artifact: Artifact, call: int, coord: Sequence[int]) -> str:
    if not 0 <= call < len(artifact.calls):
        return "before its first task"
    named = artifact.calls[call]
    position = tuple(coord[: named.rank])
    task = f"task {position} of " if min(position, default=0) >= 0 else ""
    return legible(f"{task}call '{named.name}' ({named.site})")


def describe_state(artifact: Artifact, offset: int) -> str | None:
    """``offset`` is within one copy of the state."""
    for spec in artifact.tensors:
        place, tensor = spec.placement, spec.tensor
        if tensor.starts_as_zeros and place and 0 <= offset - place.offset < place.bytes:
            flat = (offset - place.offset) // (tensor.dtype.itemsize * place.spacing)
            own = np.unravel_index(flat, [max(size, 1) for size in tensor.max_shape[tensor.spans_ranks :]])
            index = (*[RANK] * tensor.spans_ranks, *map(int, own))
            return f"{tensor.kind} {legible(tensor.name)}{format_shape(index) if index else ''}"
    for name, (start, size) in artifact.state_regions.items():
        if 0 <= offset - start < size:
            return f"the scheduler's {name}[{(offset - start) // 4}]"
    return None


def describe_shared(artifact: Artifact, offset: int) -> str | None:
    for name, (start, size) in artifact.shared_regions.items():
        if 0 <= offset - start < size:
            if name.endswith(("posted", "ready", "done", "free", "open", "full", "empty")):
                return f"barrier '{name}'[{(offset - start) // BARRIER_BYTES}]"
            return f"{name} + {offset - start}"
    return None


@dataclass(frozen=True)
class Labels:
    artifact: Artifact
    state_address: int

    def describe_warp(self, cta: int, warp: int, marks: Mapping[str, Sequence[int]]) -> str:
        call, *coord = marks.get("task", (abi.NO_CALL,))
        return f"SM {cta}, {self.artifact.roles[warp]} warp {warp}, {describe_task(self.artifact, call, coord)}"

    def describe_address(self, space: str, address: int) -> str | None:
        if space == "shared":
            return describe_shared(self.artifact, address)
        offset = address - self.state_address - abi.PARITY_BYTES
        if 0 <= offset < 2 * self.artifact.state_bytes:
            return describe_state(self.artifact, offset % self.artifact.state_bytes)
        if self.artifact.ranks > 1 and 0 <= (place := offset - 2 * self.artifact.state_bytes) < abi.GREETED_OFFSET:
            return f"the greeting with which rank {place // 8 % abi.MAX_RANKS} starts a launch"
        return None


def describe_disagreement(artifact: Artifact, status: np.ndarray) -> str | None:
    """If a launch stopped at its greetings because the ranks' dims differed."""
    dims = [dim.name for dim in artifact.dims if dim.name != RANK]
    records = status.reshape(-1, abi.STALL_WORDS)[1:]
    if abi.Stall.ABANDONED in records[:, 0]:
        return None
    for kind, rank, theirs, ours, *_ in records.tolist():
        if kind == abi.Stall.DIMS and theirs != abi.WITHDRAWN:
            # The digest of a single dim is its value.
            detail = (
                f"{dims[0]}={theirs}, and this rank {ours}" if len(dims) == 1 else f"other values of {', '.join(dims)}"
            )
            return f"the ranks disagree on a launch's shapes, so no task ran: rank {rank} has {detail}"
    return None


def describe_stalls(artifact: Artifact, status: np.ndarray) -> str:
    """Who gave up waiting for what. Events come first, the earliest call's on top: the rest follows from them."""
    waiting: dict[tuple[bool, int, str], list[str]] = defaultdict(list)
    for number, record in enumerate(status.reshape(-1, abi.STALL_WORDS)[1:].tolist()):
        kind, where, value, expected, call, *coord = record
        if kind == abi.Stall.NONE:
            continue
        if kind == abi.Stall.BARRIER:
            what = f"phase {expected} of {describe_shared(artifact, where)}"
        elif kind == abi.Stall.PAIR:
            what = "a task from the other CTA of its pair"
        elif kind == abi.Stall.RANK:
            what = f"rank {where} to start launch {expected}"
        elif kind in (abi.Stall.DIMS, abi.Stall.ABANDONED):
            what = f"rank {where}, which had given up on this launch"
        elif kind in (abi.Stall.SCHEDULER, abi.Stall.MAILBOX):
            what = str(describe_state(artifact, where))
        else:
            what = f"{describe_state(artifact, where)} to reach {expected}; it stayed at {value}"
        who = Labels(artifact, 0).describe_warp(*divmod(number, len(artifact.roles)), {"task": (call, *coord)})
        waiting[kind not in (abi.Stall.EVENT, abi.Stall.MAILBOX), call, what].append(who)

    lines = [
        f"  {who[0]}{f', and {len(who) - 1} more,' if len(who) > 1 else ''} waited for {what}"
        for (_, _, what), who in sorted(waiting.items())
    ]
    if len(lines) > MAX_REPORT_LINES:
        lines[MAX_REPORT_LINES:] = [f"  and {len(lines) - MAX_REPORT_LINES} more waits"]
    return "\n".join(["a launch passed its deadline, and its outputs are not valid:", *lines])
