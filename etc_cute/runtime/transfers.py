"""Small copies between the host and a device that wait for no launch, since the host's side is pinned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch


def host_buffer(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    return torch.zeros(tuple(shape), dtype=dtype, device="cpu", pin_memory=device.type == "cuda")


def upload(values: Sequence[Any], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    pinned = torch.tensor(values, dtype=dtype, device="cpu", pin_memory=device.type == "cuda")
    return pinned.to(device, non_blocking=True)


def download(tensor: torch.Tensor) -> torch.Tensor:
    """The result holds its values only once the stream has been synchronised."""
    return host_buffer(tensor.shape, tensor.dtype, tensor.device).copy_(tensor, non_blocking=True)
