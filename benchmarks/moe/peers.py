"""Other libraries' MoE kernels, by name and format, and the adapters of vLLM's and SGLang's."""

from __future__ import annotations

import atexit
import functools
import shutil
import tempfile
from typing import Any, NamedTuple

import torch

from benchmarks.moe import flashinfer_peers, triton_moe
from benchmarks.moe.adapters import Adapter, Prepare, router_logits
from benchmarks.moe.workload import format_of
from etc_cute.models.reference import ReferenceMoE


def _split_scales(layer: ReferenceMoE) -> tuple[tuple[torch.Tensor, torch.Tensor], dict[str, Any]]:
    """The two matrices, and FP8's scales under the names that vLLM and SGLang share."""
    if format_of(layer) == "bf16":
        return (layer.gate_up, layer.down), {}
    block = [triton_moe.FP8_BLOCK] * 2 if format_of(layer) == "fp8" else None
    scales = {"w1_scale": layer.gate_up.scale, "w2_scale": layer.down.scale, "block_shape": block}
    return (layer.gate_up.data, layer.down.data), scales


def vllm(layer: ReferenceMoE) -> Prepare:
    from vllm.config import VllmConfig, set_current_vllm_config
    from vllm.model_executor.layers.fused_moe import fused_experts, fused_topk
    from vllm.model_executor.layers.fused_moe.config import fp8_w8a8_moe_quant_config

    config, (matrices, scales) = VllmConfig(), _split_scales(layer)
    by_row = dict.fromkeys(("per_act_token_quant", "per_out_ch_quant"), format_of(layer) == "fp8-channel")
    quantization = fp8_w8a8_moe_quant_config(**scales, **by_row) if scales else None

    def call(x: torch.Tensor) -> torch.Tensor:
        with set_current_vllm_config(config):
            weights, ids, *_ = fused_topk(x, router_logits(layer, x), layer.top_k, renormalize=True)
            return fused_experts(x, *matrices, weights, ids, quant_config=quantization)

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
    matrices, scales = _split_scales(layer)
    if scales:
        scales |= {"use_fp8_w8a8": True, "per_channel_quant": format_of(layer) == "fp8-channel"}

    def call(x: torch.Tensor) -> torch.Tensor:
        chosen = select_experts(hidden_states=x, router_logits=router_logits(layer, x), topk_config=choice)
        return fused_experts(x, *matrices, chosen, runner, **scales)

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
    adapters: dict[str, Adapter]  # by format


PEERS = {
    "flashinfer-cutlass": Peer("flashinfer", flashinfer_peers.CUTLASS),
    "flashinfer-trtllm": Peer("flashinfer", flashinfer_peers.TRTLLM),
    "vllm": Peer("vllm", dict.fromkeys(triton_moe.FORMATS, vllm)),
    "sglang": Peer("sglang", dict.fromkeys(triton_moe.FORMATS, sglang)),
}
