"""One kernel for many sets of weights: a workspace for each stream, and a table for each set on each stream."""

from __future__ import annotations

import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import DeviceError
from etc_cute.runtime.kernel import BoundKernel, Kernel
from etc_cute.runtime.status import Status
from etc_cute.runtime.threads import on_other_thread

# Of a binding's recent launches. An allocator repeats its addresses, but each batch size has a launch of its own.
CACHE_SIZE = 256

_turns = itertools.count(1)


@dataclass(eq=False)
class _Workspace:
    """Launches on one stream cannot overlap, so a workspace serves one stream at a time."""

    stream: int
    status: Status
    captured: bool = False


class SharedKernel:
    """Holds no memory itself: a workspace lives as long as a binding that uses it."""

    def __init__(self, kernel: Kernel, device: str | torch.device, options: Mapping[str, Any]) -> None:
        self.kernel, self.device, self._options = kernel, device, options
        self._users: weakref.WeakKeyDictionary[BoundKernel, _Workspace] = weakref.WeakKeyDictionary()
        self.workspaces: tuple[_Workspace, ...] = ()
        self._lock = threading.Lock()

    def bind(self, weights: Mapping[str, torch.Tensor], stream: int) -> tuple[_Workspace, BoundKernel]:
        with self._lock:
            for sibling, workspace in self._users.items():
                if workspace.stream == stream:
                    bound = on_other_thread(functools.partial(sibling.with_weights, weights))
                    break
            else:
                bound = on_other_thread(functools.partial(self.kernel.on, self.device, weights, **self._options))
                workspace = _Workspace(stream, bound._status)
            self._users[bound] = workspace
            self.workspaces = tuple(set(self._users.values()))
            return workspace, bound


class Binding:
    """A shared kernel on one set of weights. It does not keep them alive, and calls ``on_freed`` when one goes."""

    def __init__(self, shared: SharedKernel, weights: Mapping[str, torch.Tensor], on_freed: Callable[..., Any]) -> None:
        self.shared = shared
        self.weights = {name: _borrow(weight) for name, weight in weights.items()}
        self._watches = [weakref.ref(weight.untyped_storage(), on_freed) for weight in weights.values()]
        self._addresses = [weight.untyped_storage().data_ptr() for weight in weights.values()]
        self._simulated, self._ordinal = shared.device == "sim", next(iter(weights.values())).device.index
        self.bound: list[tuple[_Workspace, BoundKernel]] = []
        # What `current` gave last, and when.
        self.latest: BoundKernel | None = None
        self.turn = 0
        self._launches: dict[Any, Callable[[], Any] | None] = {}

    def has_moved(self) -> bool:
        storages = (watch() for watch in self._watches)
        return [None if storage is None else storage.data_ptr() for storage in storages] != self._addresses

    def launch(self, **tensors: torch.Tensor) -> None:
        """On the current stream, with the outputs given. Tensors that come again are not checked and packed again."""
        bound = self.current()
        key = (bound, *map(layout, tensors.values()))
        if (launch := self._launches.get(key)) is not None:
            bound._status.check()
            launch()
            return
        prepared = bound.prepare(**tensors)
        if len(self._launches) >= CACHE_SIZE:
            self._launches.clear()
        # Only from the second time, so that addresses that never repeat cost little.
        if key in self._launches and all(tensor.numel() for tensor in tensors.values()):
            self._launches[key] = bound._prepare({name: _borrow(tensor) for name, tensor in tensors.items()}).launch
        else:
            self._launches[key] = None
        prepared()

    def current(self) -> BoundKernel:
        """What to launch on the current stream. On the simulator, each thread counts as a stream."""
        if self._simulated:
            stream, capturing = threading.get_ident(), False
        else:
            stream = torch.cuda.current_stream(self._ordinal).cuda_stream
            capturing = torch.cuda.is_current_stream_capturing()
            for other in self.shared.workspaces:
                if other.stream != stream:
                    other.status.check()
        for found in self.bound:
            if found[0].stream == stream:
                break
        else:
            found = self._take_over(stream) if capturing else self._bind(stream)
        workspace, bound = found
        if capturing:
            workspace.captured = True
        self.latest, self.turn = bound, next(_turns)
        return bound

    def _bind(self, stream: int) -> tuple[_Workspace, BoundKernel]:
        found = self.shared.bind(self.weights, stream)
        self.bound.append(found)
        return found

    def _take_over(self, stream: int) -> tuple[_Workspace, BoundKernel]:
        """A capture cannot bind. It takes another stream's workspace, and that stream binds anew at its next call."""
        for workspace, bound in reversed(self.bound):
            if not workspace.captured:
                workspace.stream = stream
                return workspace, bound
        raise DeviceError(
            "a CUDA graph is being captured, but this call must first allocate memory and synchronise; warm up by "
            "making the same call, with the same weights, once before the capture and on the stream that captures"
        )


def layout(tensor: torch.Tensor) -> tuple[Any, ...]:
    """All that a kernel's checks see of a tensor. The address implies the device."""
    return tensor.data_ptr(), tensor.shape, tensor.dtype, tensor.is_contiguous(), tensor.is_neg()


def _borrow(tensor: torch.Tensor) -> torch.Tensor:
    """The same memory, without owning it."""
    storage = torch._C._construct_storage_from_data_pointer(tensor.data_ptr(), tensor.device, tensor.nbytes)
    with torch.inference_mode(False):
        return torch.empty(0, dtype=tensor.dtype, device=tensor.device).set_(storage).view(tensor.shape)
