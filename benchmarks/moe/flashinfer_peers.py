"""The adapters of FlashInfer's CUTLASS and TRT-LLM kernels, by format."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional

from benchmarks.moe import flashinfer_weights as weights
from benchmarks.moe import triton_moe
from benchmarks.moe.adapters import Adapter, Call, Prepare, router_logits
from benchmarks.moe.workload import format_of
from etc_cute.models.reference import ReferenceMoE

TOP_K_THEN_SOFTMAX = 1  # RoutingMethodType.Renormalize
TRTLLM_HIDDEN_MULTIPLE = 512  # for 4-bit weights

# The kernel's arguments that stand for `x`. It is a part of the timed call.
Inputs = Callable[[torch.Tensor], dict[str, Any]]


def _autotuned(call: Call) -> Call:
    from flashinfer import autotune

    with autotune(True):
        call()
    return call


def _tuning_limit(x: torch.Tensor) -> int:
    """FlashInfer tunes every power of two up to this."""
    return 1 << (len(x) - 1).bit_length()


def _widened(x: torch.Tensor, width: int) -> torch.Tensor:
    return x if x.shape[1] == width else functional.pad(x, (0, width - x.shape[1]))


def _cutlass(layer: ReferenceMoE, first: torch.Tensor, second: torch.Tensor, inputs: Inputs, **rest: Any) -> Prepare:
    from flashinfer.fused_moe import cutlass_fused_moe

    def prepare(x: torch.Tensor) -> Call:
        # It has no router. Triton's takes two launches, and PyTorch's would take more.
        routing, ids = triton_moe.plan_routing(layer, x)
        y = x.new_empty(len(x), second.shape[1])

        def call() -> torch.Tensor:
            cutlass_fused_moe(
                token_selected_experts=ids,
                token_final_scales=routing.on_gpu(),
                fc1_expert_weights=first,
                fc2_expert_weights=second,
                output_dtype=x.dtype,
                output=y,
                tune_max_num_tokens=_tuning_limit(x),
                **inputs(x),
                **rest,
            )
            return y[:, : x.shape[1]]

        return _autotuned(call)

    return prepare


def cutlass_bf16(layer: ReferenceMoE) -> Prepare:
    return _cutlass(layer, weights.up_first(layer.gate_up), layer.down, lambda x: {"input": x}, quant_scales=[])


def cutlass_fp4(layer: ReferenceMoE) -> Prepare:
    from flashinfer import mxfp8_quantize

    padded = weights.padded_fp4(layer, weights.TILE)
    data = padded.gemm1_weights.view(torch.int64), padded.gemm2_weights.view(torch.int64)
    first, second = (
        [weights.swizzled(scales).view(torch.int32), weights.global_scales(weight)]
        for scales, weight in ((padded.gemm1_weights_scale, layer.gate_up), (padded.gemm2_weights_scale, layer.down))
    )
    if layer.down.format == "nvfp4":
        one = torch.ones((), device=layer.router.device)
        # This kernel quantises x itself.
        scales = [one, *first, one, *second]
        return _cutlass(layer, *data, lambda x: {"input": _widened(x, padded.hidden_size)}, quant_scales=scales)

    def as_mxfp8(x: torch.Tensor) -> dict[str, Any]:
        rounded, scales = mxfp8_quantize(x, is_sf_swizzled_layout=True, alignment=weights.TILE)
        return {"input": rounded, "input_sf": scales}

    return _cutlass(layer, *data, as_mxfp8, quant_scales=[*first, *second], use_mxfp8_act_scaling=True)


def _trtllm(kernel: Callable[..., Any], layer: ReferenceMoE, inputs: Inputs, **rest: Any) -> Prepare:
    experts = len(layer.router)
    settings = {"num_experts": experts, "local_num_experts": experts, "local_expert_offset": 0, "top_k": layer.top_k}
    settings |= dict.fromkeys(("routing_bias", "n_group", "topk_group", "routed_scaling_factor"))
    settings |= {"routing_method_type": TOP_K_THEN_SOFTMAX, "intermediate_size": layer.down.shape[2], **rest}

    def prepare(x: torch.Tensor) -> Call:
        limit = _tuning_limit(x)

        def call() -> torch.Tensor:
            y = kernel(routing_logits=router_logits(layer, x), tune_max_num_tokens=limit, **inputs(x), **settings)
            return y if isinstance(y, torch.Tensor) else y[0]

        return _autotuned(call)

    return prepare


def trtllm_bf16(layer: ReferenceMoE) -> Prepare:
    from flashinfer.fused_moe import trtllm_bf16_moe
    from flashinfer.fused_moe.prepare import prepare_trtllm_bf16_weights

    sizes = dict(zip(("num_local_experts", "hidden_size", "intermediate_size"), layer.down.shape, strict=True))
    prepared = prepare_trtllm_bf16_weights(weights.up_first(layer.gate_up), layer.down, **sizes)
    matrices = {name: prepared[name] for name in ("gemm1_weights", "gemm2_weights")}
    return _trtllm(trtllm_bf16_moe, layer, lambda x: {"hidden_states": x}, **matrices)


def trtllm_fp8(layer: ReferenceMoE) -> Prepare:
    from flashinfer.fused_moe import trtllm_fp8_block_scale_moe, trtllm_fp8_per_channel_scale_moe

    in_blocks = format_of(layer) == "fp8"

    def inputs(x: torch.Tensor) -> dict[str, Any]:
        # FlashInfer's preparation does this in several PyTorch calls; Triton's kernel is one launch.
        rounding, rounded, scales = triton_moe.plan_rounding("quantize", x, in_blocks, transposed=in_blocks)
        rounding.on_gpu()
        return {"hidden_states": rounded, "hidden_states_scale": scales}

    if in_blocks:
        return _trtllm(trtllm_fp8_block_scale_moe, layer, inputs, **weights.block_fp8(layer))
    settings = weights.channel_fp8(layer) | {"use_routing_scales_on_input": False}
    return _trtllm(trtllm_fp8_per_channel_scale_moe, layer, inputs, **settings)


def trtllm_fp4(layer: ReferenceMoE) -> Prepare:
    from flashinfer import SfLayout, fp4_quantize, mxfp8_quantize
    from flashinfer.fused_moe import trtllm_fp4_block_scale_moe

    padded, one = weights.padded_fp4(layer, TRTLLM_HIDDEN_MULTIPLE), torch.ones(1, device=layer.router.device)

    def inputs(x: torch.Tensor) -> dict[str, Any]:
        if layer.down.format == "nvfp4":
            rounded, scales = fp4_quantize(_widened(x, padded.hidden_size), one, is_sf_swizzled_layout=False)
        else:
            rounded, scales = mxfp8_quantize(x, is_sf_swizzled_layout=False, alignment=TRTLLM_HIDDEN_MULTIPLE)
        return {"hidden_states": rounded, "hidden_states_scale": scales.view(torch.float8_e4m3fn).reshape(len(x), -1)}

    settings = weights.shuffled_fp4(layer, padded) | {"hidden_states_scale_layout": SfLayout.layout_linear}
    return _trtllm(trtllm_fp4_block_scale_moe, layer, inputs, **settings)


# The CUTLASS kernel has no block FP8 on Blackwell, and no scale for each channel.
CUTLASS: dict[str, Adapter] = {"bf16": cutlass_bf16, "nvfp4": cutlass_fp4, "mxfp4": cutlass_fp4}
TRTLLM: dict[str, Adapter] = {
    "bf16": trtllm_bf16,
    "fp8": trtllm_fp8,
    "fp8-channel": trtllm_fp8,
    "nvfp4": trtllm_fp4,
    "mxfp4": trtllm_fp4,
}
