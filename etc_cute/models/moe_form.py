"""What an MoE block is made of, as far as its tensors do not show it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.graph import PackedWeight, Packing
from etc_cute.graph.packed import PARTS
from etc_cute.graph.tensors import dtype_name, format_shape
from etc_cute.models.arguments import check_tensor
from etc_cute.ops.activations import SILU, is_gated

WEIGHTS = ("gate_up", "down", "router")


def _scales_of(prefix: str) -> list[str]:
    return [f"{prefix}{weight}.{part}" for weight in ("gate_up", "down") for part in PARTS[1:]]


# The further tensors that the experts may have, and those of the rest of a block, by their names in a graph.
OF_EXPERTS = (*_scales_of(""), "gate_up_bias", "down_bias")
OF_BLOCK = ("router_bias", "choice_bias", "shared_gate_up", "shared_down", *_scales_of("shared_"), "shared_gate")
_ORDER = (*WEIGHTS[:2], *OF_EXPERTS, WEIGHTS[2], *OF_BLOCK)


@dataclass(frozen=True)
class Form:
    # Of the tensors, in the order in which a call gives them. `layer.experts` stops short of the router.
    names: tuple[str, ...] = WEIGHTS
    # None for 16-bit weights.
    format: str | None = None
    activation: Callable[..., Any] = SILU
    # None for softmax and top-k.
    routing: Callable[..., Any] | None = None
    # 2 for an fp32 router, which is kept as its rounding followed by that of the remainder.
    router_terms: int = 1
    shared_format: str | None = None
    shared_activation: Callable[..., Any] = SILU

    @staticmethod
    def order(tensors: Mapping[str, Any]) -> tuple[str, ...]:
        return tuple(name for name in _ORDER if tensors.get(name) is not None)

    def assemble(self, tensors: Mapping[str, torch.Tensor]) -> dict[str, Any]:
        """With one `PackedWeight` in place of each quantised weight's parts."""
        weights: dict[str, Any] = {name: tensor for name, tensor in tensors.items() if "." not in name}
        for prefix, format, activation in (
            ("", self.format, self.activation),
            ("shared_", self.shared_format, self.shared_activation),
        ):
            first, second, halves = f"{prefix}gate_up", f"{prefix}down", 1 + is_gated(activation)
            if format is not None and first in tensors:
                # Rows are never padded, and each weight's give the other's depth.
                for name in (first, second):
                    _check_matrices(name, tensors[name])
                hidden, width = tensors[second].shape[-2], tensors[first].shape[-2] // halves
                weights[first] = _packed(first, tensors, format, hidden, halves)
                weights[second] = _packed(second, tensors, format, width, 1)
        return weights


PLAIN = Form()


def _check_matrices(name: str, tensor: torch.Tensor) -> None:
    if tensor.ndim < 2:
        raise ArgumentError(f"{name} has shape {format_shape(tuple(tensor.shape))}, and so holds no matrix")


def _packed(name: str, tensors: Mapping[str, torch.Tensor], format: str, depth: int, halves: int) -> PackedWeight:
    data, scales, factors = (tensors.get(name + suffix) for suffix in ("", ".scales", ".factors"))
    packing = Packing(format, None if factors is None else (1, 1, *factors.shape)[-2:])
    weight = PackedWeight(packing, (*tensors[name].shape[:-1], depth), halves, data, scales, factors)
    for part, (shape, dtype) in packing.part_shapes(weight.shape).items():
        check_tensor(f"the {part} of {name}", value := getattr(weight, part), (dtype,))
        if value.shape != shape:
            raise ArgumentError(
                f"the {part} of {name} has shape {format_shape(tuple(value.shape))}, but {weight} calls for "
                f"{dtype_name(dtype)}{format_shape(shape)}"
            )
    return weight
