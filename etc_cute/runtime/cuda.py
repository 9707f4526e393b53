"""Launches on a GPU: one cooperative launch on torch's current stream, and nothing else."""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import struct
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch

from etc_cute import abi
from etc_cute.errors import ArgumentError, DeviceError
from etc_cute.graph.tensors import Kind
from etc_cute.runtime import driver
from etc_cute.runtime.memory import KernelMemory
from etc_cute.runtime.ring import plan_ring
from etc_cute.runtime.shapes import LaunchShape

# Of recent launches' parameters and maps. An allocator hands out the same few addresses again and again.
CACHE_SIZE = 256

_T = TypeVar("_T")

# A CUDA graph may be replayed after its kernel object is gone, and nothing says when the graph itself goes.
_captured: dict[int, KernelMemory] = {}
_always_traps = False


def trap_on_deadlines() -> None:
    """For kernels bound from now on, as in a CUDA graph: for a caller that uses results with no later call of ours."""
    global _always_traps
    _always_traps = True


def find_gpu(ordinal: int | None) -> driver.Gpu:
    """With no ordinal, torch's current GPU."""
    driver.start_driver()
    has_torch = torch.cuda.is_available()
    if ordinal is None:
        ordinal = torch.cuda.current_device() if has_torch else 0
    gpu = driver.open_gpu(ordinal)
    if not has_torch:
        raise DeviceError(f"PyTorch {torch.__version__} cannot use {gpu.name}; install a build of it with CUDA.")
    return gpu


class CudaLauncher:
    last_run = None

    def __init__(self, memory: KernelMemory, gpu: driver.Gpu, sms: int, deadline_s: float) -> None:
        self.memory, self.sms, self._gpu = memory, sms, gpu
        artifact = memory.artifact
        function = driver.load_function(gpu, artifact)
        self._streams: set[int] = set()
        self._write_table(memory.weights)

        params = artifact.of_kind(Kind.INPUT, Kind.OUTPUT)
        self._mapped_params = [params.index(box.tensor) for box in artifact.param_maps]
        self._fixed, self._fixed_in_graphs = (memory.fixed_params(deadline_s, traps) for traps in (_always_traps, True))
        codes = ["Q"] * (len(self._fixed) + len(params) + len(memory.rank_params)) + ["i"] * len(artifact.dims)
        codes += [f"{abi.TENSOR_MAP_BYTES}s"] * len(artifact.param_maps)
        self._packer = struct.Struct("<" + "".join(codes))
        self._offsets = list(itertools.accumulate(map(struct.calcsize, codes[:-1]), initial=0))
        self._launches: dict[tuple[int, ...], tuple[Any, ...]] = {}
        self._maps: dict[tuple[int, int, tuple[int, ...]], bytes] = {}
        self._has_pairs = artifact.ctas > 1
        self._copy_stream: Any = self._make_copy_stream() if artifact.gathers else None
        resources = artifact.resources
        self._leading = (function, sms, 1, 1, resources.threads, 1, 1, resources.shared_bytes)

    def use_weights(self, weights: Mapping[str, torch.Tensor]) -> None:
        if torch.cuda.is_current_stream_capturing():
            raise DeviceError(
                "a CUDA graph is being captured, but a weight has moved; warm up by making the call once before"
            )
        # Launches in flight still read the table.
        torch.cuda.synchronize(self._gpu.ordinal)
        self._write_table(weights)

    def _write_table(self, weights: Mapping[str, torch.Tensor]) -> None:
        self.memory.weights = weights
        self._streams.clear()
        with self._gpu:
            self.memory.write_table(b"".join(driver.encode_map(*each) for each in self.memory.table_maps()))
        # The next launch may be on any stream.
        torch.cuda.synchronize(self._gpu.ordinal)

    def _make_copy_stream(self) -> torch.cuda.Stream:
        """Not from torch's pool, which may have given the same stream to the caller."""
        if os.environ.get("CUDA_LAUNCH_BLOCKING") == "1":
            raise DeviceError(
                "with CUDA_LAUNCH_BLOCKING=1 this kernel would wait for copies that cannot start; unset it"
            )
        with self._gpu:
            handle = driver.call("cuStreamCreateWithPriority", driver.NON_BLOCKING, driver.HIGH_PRIORITY)
        weakref.finalize(self, driver.driver.cuStreamDestroy, handle).atexit = False
        return torch.cuda.ExternalStream(int(handle), self._gpu.ordinal)

    def prepare(self, tensors: Sequence[torch.Tensor], shape: LaunchShape) -> Callable[[], None]:
        key = (*[tensor.data_ptr() for tensor in tensors], *shape.dims)
        packed = self._launches.get(key)
        if packed is None:
            maps = [
                self._map(number, tensors[param], shape.map_shapes[number])
                for number, param in enumerate(self._mapped_params)
            ]
            addresses = [*key[: len(tensors)], *self.memory.rank_params]
            rest = (*addresses, *shape.dims, *maps)
            packed = _remember(self._launches, key, (self._pack(*self._fixed, *rest), rest))
        launch = functools.partial(self._launch, *packed)
        return functools.partial(self._launch_with_ring, launch, tensors) if self._copy_stream else launch

    def _pack(self, *params: Any) -> tuple[Any, ...]:
        """The address of the driver's array of pointers, and what keeps it valid."""
        values = ctypes.create_string_buffer(self._packer.pack(*params))
        start = ctypes.addressof(values)
        pointers = (ctypes.c_void_p * len(self._offsets))(*[start + offset for offset in self._offsets])
        return ctypes.addressof(pointers), pointers, values

    def _launch_with_ring(self, launch: Callable[[], None], tensors: Sequence[torch.Tensor]) -> None:
        if torch.cuda.is_current_stream_capturing():
            raise ArgumentError(
                "a kernel that the copy engines feed cannot be captured: a CUDA graph need not run the two together"
            )
        stream, beside = torch.cuda.current_stream(self._gpu.ordinal), self._copy_stream
        beside.wait_stream(stream)
        # First, since the copies wait for it: were both streams on one hardware queue, it would be behind them.
        launch()
        ring, handle = plan_ring(self.memory, tensors), beside.cuda_stream
        with self._gpu:
            driver.call("cuStreamWaitValue32", handle, ring.greeted, ring.generation, driver.WAIT_UNTIL_REACHED)
            for target, source, size, event in ring.sends:
                if size:
                    driver.call("cuMemcpyDtoDAsync", target, source, size, handle)
                driver.call("cuStreamWriteValue32", handle, event, 1, driver.WRITE_AFTER_FENCE)
        # The input is free again, and the next launch comes after these signals.
        stream.wait_stream(beside)

    def _launch(self, params: tuple[Any, ...], rest: tuple[Any, ...]) -> None:
        self.memory.check_open()
        stream = torch.cuda.current_stream(self._gpu.ordinal)
        handle = stream.cuda_stream
        if handle not in self._streams:
            self._adopt(stream)
        if torch.cuda.is_current_stream_capturing():
            _captured[id(self.memory)] = self.memory
            self.memory.reporter.note_capture()
            params = self._pack(*self._fixed_in_graphs, *rest)
        with self._gpu:
            if self._has_pairs:
                config = driver.pair_launch_config(self.memory.artifact, self.sms, handle, cooperative=True)
                driver.call("cuLaunchKernelEx", config, self._leading[0], params[0], 0)
            else:
                driver.call("cuLaunchCooperativeKernel", *self._leading, handle, params[0])

    def _adopt(self, stream: torch.cuda.Stream) -> None:
        """Keeps torch from reusing our memory, should we be dropped, while this stream still runs."""
        memory = self.memory
        for block in (memory.table, memory.workspace, memory.state, memory.zeros, *memory.weights.values()):
            block.record_stream(stream)
        self._streams.add(stream.cuda_stream)

    def _map(self, number: int, tensor: torch.Tensor, shape: tuple[int, ...]) -> bytes:
        key = (number, tensor.data_ptr(), shape)
        if (encoded := self._maps.get(key)) is not None:
            return encoded
        box = self.memory.artifact.param_maps[number]
        with self._gpu:
            return _remember(self._maps, key, driver.encode_map(self.memory.mapped(tensor, shape), box))


def _remember(cache: dict[Any, _T], key: Any, value: _T) -> _T:
    if len(cache) >= CACHE_SIZE:
        cache.clear()
    cache[key] = value
    return value
