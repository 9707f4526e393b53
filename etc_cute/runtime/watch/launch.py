"""Sets the watch on one simulated launch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch

from etc_cute import abi
from etc_cute.graph.tensors import Kind, Tensor
from etc_cute.runtime.memory import KernelMemory
from etc_cute.runtime.watch.places import Place
from etc_cute.runtime.watch.regions import LaunchRegions
from etc_cute.runtime.watch.warps import LaunchWatch
from etc_cute.sim import SimulationError

MAX_NOTES = 4


@contextmanager
def watching(
    memory: KernelMemory, given: Mapping[Tensor, torch.Tensor], dims: Sequence[int], peers: Sequence[torch.Tensor]
) -> Iterator[LaunchWatch]:
    """``given`` has the inputs and outputs, and ``peers`` the other ranks' workspaces."""
    regions = LaunchRegions(memory.artifact, dims, [*_places(memory, given, peers)])
    try:
        yield LaunchWatch(regions)
    except SimulationError as error:
        if error.kind not in ("unwritten", "race", "proxy") or not regions.overreach:
            raise
        # Those of a call that the finding names come first.
        calls, finding = memory.artifact.calls, str(error)
        keys = sorted(regions.overreach, key=lambda key: f"call '{calls[key[0]].name}'" not in finding)
        notes = [f"    {regions.overreach[key]}" for key in keys[:MAX_NOTES]]
        lead = "  What TMA loads from outside a task's regions is not ordered, and counts as unwritten:"
        raise SimulationError("\n".join([finding, lead, *notes]), error.kind) from None


def _places(
    memory: KernelMemory, given: Mapping[Tensor, torch.Tensor], peers: Sequence[torch.Tensor]
) -> Iterator[Place]:
    for spec in memory.artifact.tensors:
        tensor, placement = spec.tensor, spec.placement
        if tensor in given or tensor.name in memory.weights:
            yield Place(tensor, given[tensor] if tensor in given else memory.weights[tensor.name].detach())
        elif placement and tensor.kind is Kind.BUFFER:
            for workspace in (memory.workspace, *(peers if tensor.spans_ranks else ())):
                yield Place(tensor, memory.buffer(spec, workspace))
        elif placement and tensor.kind in (Kind.COUNTERS, Kind.MAILBOX):
            for copy in range(2):
                words = memory.state[abi.PARITY_BYTES + copy * memory.artifact.state_bytes + placement.offset :]
                first = words[: tensor.dtype.itemsize * tensor.max_elements].view(tensor.dtype).view(tensor.max_shape)
                yield Place(tensor, first, placement.spacing)
