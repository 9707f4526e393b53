"""Other libraries' MoE kernels, given our weights and the whole of the work, router included.

An adapter takes the layer and converts its weights. It returns a function that takes `x`, tunes and allocates, and
returns the call to be timed.
"""

from __future__ import annotations

import atexit
import functools
import shutil
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import torch

from benchmarks.moe import triton_moe
from etc_cute.models.reference import ReferenceMoE

Call = Callable[[], torch.Tensor]
Prepare = Callable[[torch.Tensor], Call]

TOP_K_THEN_SOFTMAX = 1  # FlashInfer's RoutingMethodType.Renormalize


def router_logits(layer: ReferenceMoE, x: torch.Tensor) -> torch.Tensor:
    """One cuBLAS call. In fp32, since bf16 logits tie so often that the outputs could not be compared."""
    return torch.mm(x, layer.router.T, out_dtype=torch.float32)


def up_first(gate_up: torch.Tensor) -> torch.Tensor:
    gate, up = gate_up.chunk(2, dim=1)
    return torch.cat((up, gate), dim=1)


def _autotuned(call: Call) -> Call:
    from flashinfer import autotune

    with autotune(True):
        call()
    return call


def _tuning_limit(x: torch.Tensor) -> int:
    """FlashInfer tunes every power of two up to this."""
    return 1 << (len(x) - 1).bit_length()


def flashinfer_cutlass(layer: ReferenceMoE) -> Prepare:
    from flashinfer.fused_moe import cutlass_fused_moe

    up_gate = up_first(layer.gate_up)

    def prepare(x: torch.Tensor) -> Call:
        # It has no router. Triton's takes two launches, and PyTorch's would take more.
        (routing, ids), y = triton_moe.plan_routing(layer, x), torch.empty_like(x)

        def call() -> torch.Tensor:
            weights = routing.on_gpu()
            cutlass_fused_moe(
                input=x,
                token_selected_experts=ids,
                token_final_scales=weights,
                fc1_expert_weights=up_gate,
                fc2_expert_weights=layer.down,
                output_dtype=x.dtype,
                quant_scales=[],
                output=y,
                tune_max_num_tokens=_tuning_limit(x),
            )
            return y

        return _autotuned(call)

    return prepare


def flashinfer_trtllm(layer: ReferenceMoE) -> Prepare:
    from flashinfer.fused_moe import trtllm_bf16_moe
    from flashinfer.fused_moe.prepare import prepare_trtllm_bf16_weights

    experts, hidden, intermediate = layer.down.shape
    shuffled = prepare_trtllm_bf16_weights(
        up_first(layer.gate_up),
        layer.down,
        num_local_experts=experts,
        hidden_size=hidden,
        intermediate_size=intermediate,
    )

    def prepare(x: torch.Tensor) -> Call:
        y = torch.empty_like(x)

        def call() -> torch.Tensor:
            trtllm_bf16_moe(
                routing_logits=router_logits(layer, x),
                routing_bias=None,
                hidden_states=x,
                gemm1_weights=shuffled["gemm1_weights"],
                gemm2_weights=shuffled["gemm2_weights"],
                num_experts=experts,
                top_k=layer.top_k,
                n_group=None,
                topk_group=None,
                intermediate_size=intermediate,
                local_expert_offset=0,
                local_num_experts=experts,
                routing_method_type=TOP_K_THEN_SOFTMAX,
                tune_max_num_tokens=_tuning_limit(x),
                output=y,
            )
            return y

        return _autotuned(call)

    return prepare


def vllm(layer: ReferenceMoE) -> Prepare:
    from vllm.config import VllmConfig, set_current_vllm_config
    from vllm.model_executor.layers.fused_moe import fused_experts, fused_topk

    config = VllmConfig()

    def call(x: torch.Tensor) -> torch.Tensor:
        with set_current_vllm_config(config):
            weights, ids, *_ = fused_topk(x, router_logits(layer, x), layer.top_k, renormalize=True)
            return fused_experts(x, layer.gate_up, layer.down, weights, ids)

    return lambda x: functools.partial(call, x)


def sglang(layer: ReferenceMoE) -> Prepare:
    from sglang.srt.layers.moe.moe_runner import MoeRunnerConfig
    from sglang.srt.layers.moe.topk import TopKConfig, select_experts

    try:
        from sglang.srt.layers.moe.moe_runner.triton_utils.fused_moe import fused_experts
    except ModuleNotFoundError:  # Older releases keep it elsewhere.
        from sglang.srt.layers.moe.fused_moe_triton.fused_moe import fused_experts

    _start_sglang(layer.router.device.index or 0)
    experts = len(layer.router)
    choice = TopKConfig(top_k=layer.top_k, renormalize=True)
    # Equal counts tell it that no expert lives on another rank, which spares it a filter.
    runner = MoeRunnerConfig(num_experts=experts, num_local_experts=experts, top_k=layer.top_k, inplace=False)

    def call(x: torch.Tensor) -> torch.Tensor:
        chosen = select_experts(hidden_states=x, router_logits=router_logits(layer, x), topk_config=choice)
        return fused_experts(x, layer.gate_up, layer.down, chosen, runner)

    return lambda x: functools.partial(call, x)


def _start_sglang(gpu: int) -> None:
    """Its kernels read a server's settings and its tensor-parallel group, here of one rank."""
    from sglang.srt.distributed.parallel_state import init_distributed_environment, initialize_model_parallel
    from sglang.srt.server_args import ServerArgs, set_global_server_args_for_scheduler

    set_global_server_args_for_scheduler(ServerArgs(model_path="dummy"))
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    init_distributed_environment(
        world_size=1, rank=0, local_rank=gpu, distributed_init_method=f"file://{folder}/rendezvous", backend="nccl"
    )
    # Newer releases take the sizes from the settings above, and older ones default to one rank.
    initialize_model_parallel()


class Peer(NamedTuple):
    package: str
    adapters: dict[str, Callable[[ReferenceMoE], Prepare]]  # by format


PEERS = {
    "flashinfer-cutlass": Peer("flashinfer", {"bf16": flashinfer_cutlass}),
    "flashinfer-trtllm": Peer("flashinfer", {"bf16": flashinfer_trtllm}),
    "vllm": Peer("vllm", {"bf16": vllm}),
    "sglang": Peer("sglang", {"bf16": sglang}),
}
