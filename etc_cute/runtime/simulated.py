"""Launches on the simulator, with the same parameters and tables as on a GPU."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from etc_cute import abi, sim
from etc_cute.compiler.artifact import Artifact
from etc_cute.graph.function import Box
from etc_cute.graph.tensors import Kind, Tensor
from etc_cute.runtime.groups import SimulatedGroup, gather
from etc_cute.runtime.memory import KernelMemory, allocate, block_sizes
from etc_cute.runtime.reports import Labels
from etc_cute.runtime.ring import plan_ring
from etc_cute.runtime.shapes import LaunchShape
from etc_cute.runtime.symmetric import hold, on_node
from etc_cute.runtime.watch.launch import watching
from etc_cute.sim.machine.memory import POISON
from etc_cute.sim.node.node import Node, Seat
from etc_cute.sim.node.streams import CopyBytes, Operation, WaitValue, WriteValue

HOST = torch.device("cpu")


def allocate_simulated(artifact: Artifact, weights: Mapping[str, torch.Tensor], sms: int, group: Any) -> KernelMemory:
    if group is None:
        return KernelMemory.make(artifact, weights, HOST, sms)
    if isinstance(group, SimulatedGroup):
        blocks = gather(group, _new_block(artifact, sms))
        shared = on_node(group._seat.node, group.rank(), blocks, group._multicast)
    else:
        # `Replicas` puts these on a node of its own.
        blocks = [_new_block(artifact, sms) for _ in range(group.size())]
        shared = on_node(Node(group.size()), group.rank(), blocks, True)
    hold(group, shared)
    return KernelMemory.make(artifact, weights, HOST, sms, shared)


def _new_block(artifact: Artifact, sms: int) -> torch.Tensor:
    """Other ranks may still be reading it when a launch begins, so it is poisoned only here."""
    sizes = block_sizes(artifact, sms)
    with torch.inference_mode(False):
        block = allocate(sum(sizes), HOST).fill_(POISON)
        block[: sizes[0]] = 0
    return block


class SimulatedLauncher:
    def __init__(
        self, memory: KernelMemory, sms: int, deadline_s: float, options: Mapping[str, Any], seat: Seat | None = None
    ) -> None:
        self.memory, self.sms, self.options, self._seat = memory, sms, options, seat
        self.last_run: Any = None
        self._fixed = memory.fixed_params(deadline_s)
        self.use_weights(memory.weights)

    def use_weights(self, weights: Mapping[str, torch.Tensor]) -> None:
        memory = self.memory
        memory.weights = weights
        memory.write_table(b"")
        self._table_maps = {
            memory.table.data_ptr() + number * abi.TENSOR_MAP_BYTES: _tensor_map(tensor, box)
            for number, (tensor, box) in enumerate(memory.table_maps())
        }

    def prepare(self, tensors: Sequence[torch.Tensor], shape: LaunchShape) -> Callable[[], None]:
        return functools.partial(self._launch_in_turn, [tensor.detach() for tensor in tensors], shape)

    def _launch_in_turn(self, tensors: Sequence[torch.Tensor], shape: LaunchShape) -> None:
        self.memory.check_open()
        with self.memory.turn:
            self._launch(tensors, shape)

    def _launch(self, tensors: Sequence[torch.Tensor], shape: LaunchShape) -> None:
        memory, artifact = self.memory, self.memory.artifact
        given = dict(zip(artifact.of_kind(Kind.INPUT, Kind.OUTPUT), tensors, strict=True))
        maps = [
            _tensor_map(memory.mapped(given[box.tensor], sizes), box)
            for box, sizes in zip(artifact.param_maps, shape.map_shapes, strict=True)
        ]
        buffers = [
            sim.Buffer(value, tensor.name, unwritten=tensor.kind is Kind.OUTPUT, output=tensor.kind is Kind.OUTPUT)
            for tensor, value in given.items()
        ]
        try:
            with self._watching(given, shape) as watch:
                self.last_run = sim.launch(
                    artifact.ptx,
                    grid=(self.sms, 1, 1),
                    block=(artifact.resources.threads, 1, 1),
                    shared_bytes=artifact.resources.shared_bytes,
                    args=[
                        *self._fixed,
                        *(tensor.data_ptr() for tensor in tensors),
                        *memory.rank_params,
                        *shape.dims,
                        *maps,
                    ],
                    memory=[*buffers, *self._own_buffers(), *self._peer_buffers()],
                    tensor_maps=self._table_maps,
                    cooperative=True,
                    registers=artifact.resources.registers,
                    sms=self.sms,
                    labels=Labels(artifact, memory.state.data_ptr()),
                    cluster=artifact.ctas,
                    seat=self._seat,
                    beside=self._ring(tensors) if artifact.gathers else (),
                    watch=watch,
                    **self.options,
                )
        except BaseException:
            # A launch that was cut off has not left the events ready for the next one.
            memory.state.zero_()
            memory.status.zero_()
            if memory.symmetric is not None:
                memory.symmetric.generation = 0
            raise

    def _watching(self, given: Mapping[Tensor, torch.Tensor], shape: LaunchShape) -> AbstractContextManager[Any]:
        if not self.options.get("check") or self.memory.artifact.footprints is None:
            return nullcontext()
        return watching(self.memory, given, shape.dims, [workspace for _, _, workspace in self._peers()])

    def _peers(self) -> list[tuple[Any, ...]]:
        """Each other rank, its state and its workspace."""
        shared, sizes = self.memory.symmetric, block_sizes(self.memory.artifact, self.sms)
        if shared is None:
            return []
        return [(rank, *block.split(sizes)) for rank, block in enumerate(shared.owner) if block is not shared.block]

    def _own_buffers(self) -> list[sim.Buffer]:
        memory = self.memory
        return [
            *(sim.Buffer(weight, name) for name, weight in memory.weights.items()),
            *(
                sim.Buffer(memory.buffer(spec), spec.tensor.name, unwritten=not spec.tensor.spans_ranks)
                for spec in memory.artifact.tensors
                if spec.tensor.kind is Kind.BUFFER and spec.placement
            ),
            *(
                sim.Buffer(getattr(memory, name), f"<{name}>")
                for name in ("table", "state", "status", "zeros", "stamps")
            ),
        ]

    def _peer_buffers(self) -> list[sim.Buffer]:
        memory, buffers = self.memory, []
        for rank, state, workspace in self._peers():
            buffers.append(sim.Buffer(state, f"rank {rank}'s <state>"))
            buffers += [
                sim.Buffer(memory.buffer(spec, workspace), f"rank {rank}'s {spec.tensor.name}")
                for spec in memory.artifact.tensors
                if spec.tensor.kind is Kind.BUFFER and spec.tensor.spans_ranks and spec.placement
            ]
        return buffers

    def _ring(self, tensors: Sequence[torch.Tensor]) -> list[Operation]:
        ring = plan_ring(self.memory, tensors)
        operations: list[Operation] = [WaitValue(ring.greeted, ring.generation)]
        for target, source, size, event in ring.sends:
            operations += [*[CopyBytes(target, source, size)] * (size > 0), WriteValue(event, 1)]
        return operations


def _tensor_map(tensor: torch.Tensor, box: Box) -> sim.TensorMap:
    if box.unpacks:
        return sim.TensorMap(tensor, (*box.shape[:-1], box.shape[-1] // 2), box.swizzle, packing="b4x16_p64")
    return sim.TensorMap(tensor, box=box.shape, swizzle=box.swizzle)
