"""Our weights in FlashInfer's layouts. Its own preparation starts from bf16, so these call its steps one by one."""

from __future__ import annotations

from typing import Any

import torch

from etc_cute import QuantizedWeight
from etc_cute.errors import ArgumentError
from etc_cute.models.reference import ReferenceMoE

TILE = 128
# Rows that its epilogue takes at a time, which decide the shuffle.
EPILOGUE_ROWS, BLOCK_FP8_EPILOGUE_ROWS = 128, 64


def up_first(gate_up: torch.Tensor) -> torch.Tensor:
    gate, up = gate_up.chunk(2, dim=1)
    return torch.cat((up, gate), dim=1)


def shuffled(matrices: torch.Tensor, *, gated: bool, epilogue_rows: int = EPILOGUE_ROWS) -> torch.Tensor:
    """Rows in the order of the TRT-LLM kernels. One that is `gated` finds each up row beside its gate row."""
    from flashinfer import reorder_rows_for_gated_act_gemm, shuffle_matrix_a

    rows = torch.arange(matrices.shape[1])[:, None]
    rows = shuffle_matrix_a(reorder_rows_for_gated_act_gemm(rows) if gated else rows, epilogue_rows)
    return matrices.view(torch.uint8).index_select(1, rows[:, 0].to(matrices.device)).view(matrices.dtype)


def swizzled(scales: torch.Tensor) -> torch.Tensor:
    """Block scales in the tensor cores' tiles of 128 rows by 4."""
    from flashinfer import block_scale_interleave

    return block_scale_interleave(scales.view(torch.uint8)).view(scales.shape).view(torch.float8_e4m3fn)


def block_fp8(layer: ReferenceMoE) -> dict[str, Any]:
    """As vLLM gives them. This kernel has a launch of its own for SwiGLU, so its rows are not paired."""
    from flashinfer.fused_moe import WeightLayout, convert_to_block_layout

    def blocks(data: torch.Tensor) -> torch.Tensor:
        matrices = shuffled(data, gated=False, epilogue_rows=BLOCK_FP8_EPILOGUE_ROWS)
        return torch.stack([convert_to_block_layout(matrix, TILE) for matrix in matrices])

    _check_whole_tiles(layer)
    return {
        "gemm1_weights": blocks(up_first(layer.gate_up.data)),
        "gemm1_weights_scale": up_first(layer.gate_up.scale),
        "gemm2_weights": blocks(layer.down.data),
        "gemm2_weights_scale": layer.down.scale,
        "use_shuffled_weight": True,
        "weight_layout": WeightLayout.BlockMajorK,
    }


def channel_fp8(layer: ReferenceMoE) -> dict[str, Any]:
    _check_whole_tiles(layer)
    return {
        "gemm1_weights": shuffled(up_first(layer.gate_up.data), gated=True),
        "gemm1_per_channel_weight_scale": shuffled(up_first(layer.gate_up.scale), gated=True).squeeze(2),
        "gemm2_weights": shuffled(layer.down.data, gated=False),
        "gemm2_per_channel_weight_scale": shuffled(layer.down.scale, gated=False).squeeze(2),
        **_output_scales(layer),
    }


def padded_fp4(layer: ReferenceMoE, hidden_multiple: int) -> Any:
    """A `TrtllmMoePaddedWeights`, with up rows first."""
    from flashinfer.fused_moe import pad_trtllm_moe_weights

    first, second = layer.gate_up, layer.down
    parts = up_first(first.data), up_first(first.scale), second.data, second.scale
    return pad_trtllm_moe_weights(*parts, *second.shape[1:], hidden_alignment=hidden_multiple)


def shuffled_fp4(layer: ReferenceMoE, padded: Any) -> dict[str, Any]:
    arguments = {
        "gemm1_weights": shuffled(padded.gemm1_weights, gated=True),
        "gemm1_weights_scale": swizzled(shuffled(padded.gemm1_weights_scale, gated=True)),
        "gemm2_weights": shuffled(padded.gemm2_weights, gated=False),
        "gemm2_weights_scale": swizzled(shuffled(padded.gemm2_weights_scale, gated=False)),
        "intermediate_size": padded.intermediate_size,
        **dict.fromkeys(("gemm1_bias", "gemm1_alpha", "gemm1_beta", "gemm1_clamp_limit", "gemm2_bias")),
        **_output_scales(layer),
    }
    if (padded.hidden_size, padded.intermediate_size) != layer.down.shape[1:]:
        arguments |= {name: getattr(padded, name) for name in ("valid_hidden_size", "valid_intermediate_size")}
    return arguments


def global_scales(weight: QuantizedWeight) -> torch.Tensor:
    """One for each expert. Those of the activations are 1, as in FlashInfer's own preparation."""
    ones = torch.ones(weight.shape[0], device=weight.device)
    return ones if weight.global_scale is None else ones * weight.global_scale.flatten()


def _output_scales(layer: ReferenceMoE) -> dict[str, torch.Tensor]:
    first, second = global_scales(layer.gate_up), global_scales(layer.down)
    return {"output1_scale_scalar": first, "output1_scale_gate_scalar": first, "output2_scale_scalar": second}


def _check_whole_tiles(layer: ReferenceMoE) -> None:
    if any(width % TILE for width in layer.down.shape[1:]):
        raise ArgumentError(f"FlashInfer's FP8 kernels need widths that are multiples of {TILE}")
