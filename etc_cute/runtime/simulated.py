"""Launches on the simulator, with the same parameters and tables as on a GPU."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from etc_cute import abi, sim
from etc_cute.graph.function import Box
from etc_cute.graph.tensors import Kind
from etc_cute.runtime.memory import KernelMemory
from etc_cute.runtime.reports import Labels
from etc_cute.runtime.shapes import LaunchShape


class SimulatedLauncher:
    def __init__(self, memory: KernelMemory, sms: int, deadline_s: float, options: Mapping[str, Any]) -> None:
        self.memory, self.sms, self._options = memory, sms, options
        self.last_run: Any = None
        self._fixed = memory.fixed_params(deadline_s)
        memory.write_table(b"")
        self._table_maps = {
            memory.table.data_ptr() + number * abi.TENSOR_MAP_BYTES: _tensor_map(tensor, box)
            for number, (tensor, box) in enumerate(memory.table_maps())
        }

    def prepare(self, tensors: Sequence[torch.Tensor], shape: LaunchShape) -> Callable[[], None]:
        return functools.partial(self._launch, tensors, shape)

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
            self.last_run = sim.launch(
                artifact.ptx,
                grid=(self.sms, 1, 1),
                block=(artifact.resources.threads, 1, 1),
                shared_bytes=artifact.resources.shared_bytes,
                args=[*self._fixed, *(tensor.data_ptr() for tensor in tensors), *shape.dims, *maps],
                memory=[*buffers, *self._own_buffers()],
                tensor_maps=self._table_maps,
                cooperative=True,
                registers=artifact.resources.registers,
                sms=self.sms,
                labels=Labels(artifact, memory.state.data_ptr()),
                **self._options,
            )
        except BaseException:
            # A launch that was cut off has not left the events ready for the next one.
            memory.state.zero_()
            memory.status.zero_()
            raise

    def _own_buffers(self) -> list[sim.Buffer]:
        memory = self.memory
        return [
            *(sim.Buffer(weight, name) for name, weight in memory.weights.items()),
            *(
                sim.Buffer(memory.buffer(spec), spec.tensor.name, unwritten=True)
                for spec in memory.artifact.tensors
                if spec.tensor.kind is Kind.BUFFER and spec.placement
            ),
            *(
                sim.Buffer(getattr(memory, name), f"<{name}>")
                for name in ("table", "state", "status", "zeros", "stamps")
            ),
        ]

    def synchronize(self) -> None:
        """A simulated launch has ended when it returns."""


def _tensor_map(tensor: torch.Tensor, box: Box) -> sim.TensorMap:
    return sim.TensorMap(tensor, box=box.shape, swizzle=box.swizzle)
