"""Defines ops in torch's ``etc_cute`` namespace. All are for inference: a backward pass through one raises."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.models.arguments import PLAIN_TENSORS
from etc_cute.runtime.autograd import refuse_backward, refuse_tangents

# Not `torch.library.custom_op`, which adds host time to every call and imports Dynamo at the first.
_LIBRARY = torch.library.Library("etc_cute", "FRAGMENT")


def define(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An op that autograd does not know."""
    name = _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"etc_cute::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.etc_cute, name).default


def define_forward_only(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An op that changes none of its arguments."""
    op = define(schema, run, fake)
    torch.library.register_autograd(op, _backward, setup_context=_note_inputs, lib=_LIBRARY)
    return op


def with_shortcut(op: Any, run: Callable[..., Any]) -> Callable[..., Any]:
    """Calls ``op`` where a tracer or autograd must see it, and else ``run``: dispatching would double the host time."""
    places = [place for place, argument in enumerate(op._schema.arguments) if "Tensor" in str(argument.type)]

    def call(*arguments: Any) -> Any:
        if is_watched([arguments[at] for at in places if at < len(arguments) and arguments[at] is not None]):
            return op(*arguments)
        return run(*arguments)

    return call


def is_watched(tensors: Sequence[torch.Tensor]) -> bool:
    """Whether a tracer or autograd must see a call on these."""
    if torch.compiler.is_compiling():
        return True
    refuse_tangents(tensors)
    with_grad = torch.is_grad_enabled()
    for tensor in tensors:
        if type(tensor) not in PLAIN_TENSORS or (with_grad and tensor.requires_grad):
            return True
    return torch.overrides.has_torch_function(tensors) or torch.jit.is_tracing()


def check_devices(tensors: Sequence[torch.Tensor]) -> None:
    """For fake implementations: one meta tensor among real ones sends a call there, and it would return garbage."""
    if len(devices := {str(tensor.device) for tensor in tensors}) > 1:
        raise ArgumentError(
            f"a kernel's tensors must be on one device, but they are on {' and '.join(sorted(devices))}"
        )


def _note_inputs(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
    ctx.wanted = [
        (value.shape, value.dtype) if isinstance(value, torch.Tensor) and value.requires_grad else None
        for value in inputs
    ]


def _backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
    # torch.compile traces the backward pass along with the forward one, so only running it may raise.
    grad = next(each for each in grads if each is not None and each.is_floating_point())
    return tuple(None if wanted is None else _no_backward(grad, *wanted) for wanted in ctx.wanted)


_no_backward = define(
    "no_backward(Tensor grad, SymInt[] size, ScalarType dtype) -> Tensor",
    refuse_backward,
    lambda grad, size, dtype: grad.new_empty(size, dtype=dtype),
)

# A copy of `result` that autograd takes to depend on `source`. An op that mutates cannot tell autograd so itself.
depend = define_forward_only(
    "depend(Tensor result, Tensor source) -> Tensor",
    lambda result, source: result.clone(),
    lambda result, source: torch.empty_like(result),
)
