"""Tells autograd what a launch overwrites, and that there is no way back through it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import torch
from torch.autograd import forward_ad

from etc_cute.errors import ArgumentError


def refuse_backward(*_: Any) -> NoReturn:
    raise ArgumentError("etc-cute's kernels are for inference only: there is no backward pass through them")


def refuse_tangents(tensors: Iterable[torch.Tensor]) -> None:
    """Forward-mode differentiation would take a result with no tangent for a constant."""
    if forward_ad._current_level >= 0 and any(forward_ad.unpack_dual(each).tangent is not None for each in tensors):
        raise ArgumentError("etc-cute's kernels are for inference only: they take no tensor that has a tangent")


class _Overwritten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, written: torch.Tensor, *sources: torch.Tensor) -> torch.Tensor:
        ctx.mark_dirty(written)
        ctx.is_kernels_result = True
        return written

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> NoReturn:
        refuse_backward()


def record_writes(written: Sequence[torch.Tensor], used: Sequence[torch.Tensor]) -> None:
    """Before a launch, as torch does for an in-place op. ``used`` are all its tensors, the written ones too."""
    record_sources(written, used)
    torch.autograd.graph.increment_version(written)


def record_sources(written: Sequence[torch.Tensor], used: Sequence[torch.Tensor]) -> None:
    refuse_tangents(used)
    if torch.is_grad_enabled() and (sources := [tensor for tensor in used if tensor.requires_grad]):
        for tensor in written:
            # Once is enough, or a loop would grow the graph without end.
            if tensor.is_floating_point() and not hasattr(tensor.grad_fn, "is_kernels_result"):
                try:
                    _Overwritten.apply(tensor, *(source for source in sources if source is not tensor))
                except RuntimeError as error:
                    raise ArgumentError(
                        f"autograd forbids overwriting one of these tensors; call under torch.no_grad(): {error}"
                    ) from None
