"""How each of vLLM's MoE methods holds a checkpoint's experts, before it lays them out for a kernel of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import ModelError
from etc_cute.graph.packed import PackedWeight, pack
from etc_cute.graph.quantized import BLOCKS, QuantizedWeight


@dataclass(frozen=True)
class Stored:
    """The names of a layer's parameters, after "w13_" or "w2_"."""

    format: str | None = None
    data: str = "weight"
    scale: str = "weight_scale"
    global_scale: str | None = None
    # Whether values are divided by the global scale.
    divides: bool = False


# By the method's exact class, since a subclass may hold something else.
METHODS = {
    "UnquantizedFusedMoEMethod": Stored(),
    "Fp8MoEMethod": Stored("fp8"),
    "ModelOptFp8MoEMethod": Stored("fp8"),
    "CompressedTensorsW8A8Fp8MoEMethod": Stored("fp8"),
    "ModelOptNvFp4FusedMoE": Stored("nvfp4", global_scale="weight_scale_2"),
    "CompressedTensorsW4A4Nvfp4MoEMethod": Stored(
        "nvfp4", "weight_packed", global_scale="weight_global_scale", divides=True
    ),
}


def find_stored(method: Any) -> Stored:
    if (stored := METHODS.get(type(method).__name__)) is None:
        raise ModelError(f"its method is {type(method).__name__}")
    if getattr(method, "use_a16", False):
        raise ModelError("its NVFP4 weights are meant for 16-bit activations")
    if getattr(method, "csf_scales", False):
        raise ModelError("its scales are compressed")
    group = getattr(getattr(method, "quant_config", method), "group_size", None)
    if stored.format == "nvfp4" and group != BLOCKS["nvfp4"]:
        raise ModelError(f"its NVFP4 groups have {group} elements")
    # Tensor parallelism that cuts through blocks makes them smaller.
    block = getattr(method, "moe_block_shape", None) or getattr(method, "weight_block_size", None)
    if block is not None and tuple(block) != (BLOCKS["fp8"],) * 2:
        raise ModelError(f"its FP8 blocks are {block[0]} × {block[1]} on this rank")
    return Stored("fp8", scale=method.weight_scale_name) if hasattr(method, "weight_scale_name") else stored


def take_packed(layer: Any, name: str, stored: Stored, halves: int) -> PackedWeight:
    """A layer's "w13" or "w2". The layer gives up what the result has a copy of, so nothing is held twice."""
    packed = pack(_read_quantized(layer, name, stored, halves), halves)
    data = getattr(layer, f"{name}_{stored.data}")
    data.data = packed.data.view(data.dtype)
    setattr(layer, f"{name}_{stored.scale}", None)
    return packed


def _read_quantized(layer: Any, name: str, stored: Stored, halves: int) -> QuantizedWeight:
    data, scale = (getattr(layer, f"{name}_{part}").data for part in (stored.data, stored.scale))
    rows = data.shape[1] // halves
    if stored.global_scale is not None:
        factor = _for_rows(getattr(layer, f"{name}_{stored.global_scale}").data, rows, halves)
        return QuantizedWeight("nvfp4", data, scale, 1 / factor if stored.divides else factor)
    return QuantizedWeight("fp8", data, _for_rows(scale, rows, halves) if scale.ndim < 3 else scale)


def _for_rows(scale: torch.Tensor, rows: int, halves: int) -> torch.Tensor:
    """From a scale for each matrix. The gate's and the up projection's may differ, and both are kept."""
    return scale.reshape(-1, halves, 1).repeat_interleave(rows if halves > 1 else 1, 1)


def put_gates_first(rows: torch.Tensor) -> None:
    """In place and expert by expert, for a weight or a bias in which gate and up take turns."""
    for expert in rows:
        expert.copy_(torch.cat([expert[0::2], expert[1::2]]))
