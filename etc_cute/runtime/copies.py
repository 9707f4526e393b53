"""Copies of the weights that a kernel cannot read as they are. Each is made once, and goes with its original."""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import DeviceError
from etc_cute.runtime.tensors import check_storage, is_launchable
from etc_cute.runtime.threads import on_other_thread


@dataclass
class _Copy:
    tensor: torch.Tensor
    # The original's address and version when its values were taken.
    taken_at: tuple[int, int] | None = None


_by_storage: weakref.WeakKeyDictionary[torch.UntypedStorage, dict[Any, _Copy]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def readable(weight: torch.Tensor) -> torch.Tensor:
    """The weight itself, or its copy."""
    return weight if is_launchable(weight) else derived(weight, torch.Tensor.detach)


def derived(weight: torch.Tensor, recipe: Callable[..., torch.Tensor], *settings: int) -> torch.Tensor:
    """``recipe(weight, *settings)``, copied unless it is a view that a kernel can read.

    The copy keeps its address, and takes on any change to the weight that torch has counted.
    """
    key = (weight.storage_offset(), weight.shape, weight.stride(), weight.dtype, weight.is_neg(), recipe, settings)
    storage, now = weight.untyped_storage(), (weight.data_ptr(), 0 if weight.is_inference() else weight._version)
    with _lock:
        copies = _by_storage.setdefault(storage, {})
        if key not in copies or copies[key].taken_at != now:
            check_storage("a weight", weight)
            made = recipe(weight.detach(), *settings)
            if made.untyped_storage() is storage and is_launchable(made):
                return made
            if weight.is_cuda and torch.cuda.is_current_stream_capturing():
                raise DeviceError(
                    "a CUDA graph is being captured, but a weight that is not laid out as the kernel reads it must "
                    "first be copied; warm up by making the same call once before the capture"
                )
            if key not in copies:
                allocate = functools.partial(torch.empty, made.shape, dtype=made.dtype, device=made.device)
                copies[key] = _Copy(on_other_thread(allocate))
            copies[key].tensor.copy_(made)
            copies[key].taken_at = now
        return copies[key].tensor
