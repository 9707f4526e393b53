"""Runs the routed experts of vLLM's MoE layers. Routing, shared experts and collectives stay vLLM's."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import torch
from vllm.logger import init_logger
from vllm.model_executor.layers.fused_moe.fused_moe_method_base import FusedMoEMethodBase

from etc_cute.errors import ArgumentError, DeviceError, ModelError
from etc_cute.graph import PackedWeight
from etc_cute.graph.quantized import BLOCKS
from etc_cute.integrations.experts import fused_experts
from etc_cute.integrations.vllm.expert_weights import Stored, find_stored, put_gates_first, take_packed
from etc_cute.models.moe_checks import check_shape
from etc_cute.models.moe_graph import MoEShape
from etc_cute.ops.activations import Activation
from etc_cute.ops.checks import OPERAND_DTYPES
from etc_cute.runtime.cuda import trap_on_deadlines
from etc_cute.runtime.devices import find_device

# Under vLLM's own, so that it has vLLM's handler and level.
logger = init_logger("vllm.etc_cute")

# Those that differ only in how they load weights.
LAYERS = ("RoutedExperts", "TransformersRoutedExperts", "GptOssRoutedExperts")
# Those that give a checkpoint's weights. Others may give what vLLM had laid out for a kernel of its own.
LOAD_FORMATS = (
    "auto",
    "hf",
    "safetensors",
    "fastsafetensors",
    "instanttensor",
    "runai_streamer",
    "mistral",
    "pt",
    "dummy",
)
INTERLEAVED, GATES_FIRST = "swigluoai", "swigluoai_uninterleave"


class OnOurKernel(FusedMoEMethodBase):
    """Comes before one of vLLM's methods, which then only makes and loads the weights.

    vLLM calls `apply` inside an op of its own, so ``torch.compile`` never traces it.
    """

    is_monolithic = supports_pre_processed_weights = accepts_quantized_input = False
    _stored: Stored
    _activation: Activation
    _options: Mapping[str, Any]
    _packed: tuple[PackedWeight, PackedWeight] | None = None
    _is_laid_out = False

    def maybe_roundup_sizes(self, hidden: int, intermediate: int, *_: Any) -> tuple[int, int]:
        return hidden, intermediate

    def get_fused_moe_quant_config(self, layer: Any) -> None:
        return None

    def process_weights_after_loading(self, layer: Any) -> None:
        """vLLM's would shuffle them for the kernel that it had chosen."""
        if self._is_laid_out:
            raise ModelError(f"etc-cute cannot load {layer.layer_name} again, since it is quantised or interleaved")
        is_interleaved, stored = layer.activation.value == INTERLEAVED, self._stored
        self._is_laid_out = is_interleaved or stored.format is not None
        if is_interleaved:
            for name in ("w13_weight", "w13_bias")[: 1 + self.moe.has_bias]:
                put_gates_first(getattr(layer, name).data)
        if stored.format is not None:
            gate_up = take_packed(layer, "w13", stored, self.moe.w13_num_shards)
            self._packed = gate_up, take_packed(layer, "w2", stored, 1)

    def apply(
        self, layer: Any, x: torch.Tensor, topk_weights: torch.Tensor, topk_ids: torch.Tensor, **_: Any
    ) -> torch.Tensor:
        """Since the method has no kernel of vLLM's, the layer runs its shared experts itself."""
        biases = {"w1_bias": layer.w13_bias, "w2_bias": layer.w2_bias} if self.moe.has_bias else {}
        w1, w2 = self._packed or (layer.w13_weight, layer.w2_weight)
        return fused_experts(
            x,
            w1,
            w2,
            topk_weights,
            topk_ids,
            activation=self._activation,
            expert_map=layer.expert_map,
            **biases,
            **self._options,
        )


def take_over(method: Any, layer: Any, config: Any, options: Mapping[str, Any]) -> None:
    """Makes ``method`` run our kernel, or says why not. The layer has no weights yet."""
    try:
        stored, activation = find_stored(method), _read_activation(layer)
        _check_layer(layer, stored)
        _check_engine(layer.moe_config, config)
        find_device(options.get("device", "cuda"))
    except (ArgumentError, DeviceError, ModelError) as error:
        logger.warning("etc-cute leaves %s to vLLM: %s", layer.layer_name, " ".join(str(error).split()))
        return
    trap_on_deadlines()
    method.__class__ = _on_our_kernel(method.__class__)
    method._stored, method._activation, method._options = stored, activation, options
    # Models look at it to see whether they may ask for a result that is not yet summed.
    method.experts_cls = None
    logger.info_once("etc-cute runs the MoE experts, in %s.", stored.format or layer.params_dtype)


@functools.cache
def _on_our_kernel(stock: type) -> type:
    """Under the same name, by which vLLM's loader tells the formats apart."""
    return type(stock.__name__, (OnOurKernel, stock), {})


def _read_activation(layer: Any) -> Activation:
    """Each takes just the settings that vLLM's own code for it reads."""
    name, moe = layer.activation.value, layer.moe_config
    limit, alpha, beta = (
        getattr(moe, setting) if getattr(layer, setting) is None else getattr(layer, setting)
        for setting in ("swiglu_limit", "swiglu_alpha", "swiglu_beta")
    )
    if name == "situ":
        return Activation(name, limit=moe.activation_situ_beta, up_limit=moe.activation_situ_linear_beta)
    if name == GATES_FIRST and (beta != 1 or limit is None):
        raise ModelError(f"its activation {name} has swiglu_beta={beta} and swiglu_limit={limit}")
    if name == GATES_FIRST:
        return Activation(name, alpha=1.0 if alpha is None else alpha, limit=limit)
    if name == INTERLEAVED and beta in (None, 1):
        return Activation(GATES_FIRST, alpha=alpha, limit=limit)
    if alpha not in (None, 1) or beta or (limit is not None and name not in ("silu", "swiglustep")):
        raise ModelError(f"its activation {name} has swiglu_alpha={alpha}, swiglu_beta={beta} and swiglu_limit={limit}")
    return Activation(name, limit=limit)


def _check_layer(layer: Any, stored: Stored) -> None:
    moe = layer.moe_config
    width = moe.intermediate_size_per_partition
    _refuse(
        {
            f"it is a {type(layer).__name__}": type(layer).__name__ not in LAYERS,
            f"its activations are {moe.in_dtype}": moe.in_dtype not in OPERAND_DTYPES,
            f"its weights are {layer.params_dtype}": layer.params_dtype != moe.in_dtype,
            "it applies the routing weights to its input": layer.apply_router_weight_on_input,
            "it rounds its activations as in training": moe.qat_activation_key is not None,
            "its shards are padded": moe.tp_shard_with_padding,
            "its shared experts are among the routed ones": layer.expert_map_manager.num_fused_shared_experts,
            "its quantised rows are interleaved": stored.format and layer.activation.value == INTERLEAVED,
            "its widths fill no whole NVFP4 groups": stored.format == "nvfp4"
            and (moe.hidden_dim % BLOCKS["nvfp4"] or width % BLOCKS["nvfp4"]),
        }
    )
    check_shape(MoEShape(moe.hidden_dim, width, moe.num_local_experts, layer.top_k, moe.in_dtype, 1), routes=False)


def _check_engine(moe: Any, config: Any) -> None:
    parallel, offload, load_format = moe.moe_parallel_config, config.offload_config, config.load_config.load_format
    # The others hand tokens to vLLM's own kernels, in layouts of their own.
    is_gathered = not parallel.use_all2all_kernels or parallel.use_ag_rs_all2all_kernels
    _refuse(
        {
            f"all2all_backend is {parallel.all2all_backend}, not allgather_reducescatter": not is_gathered,
            "enable_lora is on": moe.is_lora_enabled,
            "enable_eplb is on": parallel.enable_eplb,
            "enable_dbo is on": config.parallel_config.use_ubatching,
            "weights are offloaded": offload.uva.cpu_offload_gb or offload.prefetch.offload_group_size,
            f"load_format is {load_format}": load_format not in LOAD_FORMATS,
        }
    )


def _refuse(reasons: Mapping[str, Any]) -> None:
    for reason, holds in reasons.items():
        if holds:
            raise ModelError(reason)
