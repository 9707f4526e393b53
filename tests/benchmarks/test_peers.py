"""The adapters against stand-ins that follow each library's documented layout, and against the real signatures."""

import contextlib
import inspect
import sys
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import torch

from benchmarks.moe import adapters, flashinfer_weights, peers
from benchmarks.moe.triton_launch import Launch
from benchmarks.moe.workload import make_layer, make_tokens, unrounded
from etc_cute import QuantizedWeight
from etc_cute.models.reference import TOLERANCE, ReferenceMoE
from tests.benchmarks.cases import SMALL, choose, fp32_mm


def experts(x, first, second, ids, weights, *, gate_first):
    gate_up = first if gate_first else first.roll(first.shape[1] // 2, 1)
    return ReferenceMoE(None, gate_up, second, ids.shape[1]).experts(x, ids.long(), weights).to(x.dtype)


def cutlass_fused_moe(*, input, token_selected_experts, token_final_scales, output, **rest):
    assert (token_selected_experts.dtype, token_final_scales.dtype) == (torch.int32, torch.float32)
    matrices = rest["fc1_expert_weights"], rest["fc2_expert_weights"]
    assert all(matrix.is_contiguous() for matrix in matrices)
    return [output.copy_(experts(input, *matrices, token_selected_experts, token_final_scales, gate_first=False))]


def prepare_trtllm_bf16_weights(first, second, *, num_local_experts, hidden_size, intermediate_size):
    """Any shuffle will do that only `trtllm_bf16_moe` undoes."""
    assert second.shape == (num_local_experts, hidden_size, intermediate_size)
    return {"gemm1_weights": first.flip(2), "gemm2_weights": second.flip(1)}


def trtllm_bf16_moe(*, routing_logits, hidden_states, gemm1_weights, gemm2_weights, top_k, **rest):
    weights, ids = choose(routing_logits, top_k, renormalize=rest["routing_method_type"] in (1, 4))
    matrices = gemm1_weights.flip(2), gemm2_weights.flip(1)
    return experts(hidden_states, *matrices, ids, weights, gate_first=False)


def select_experts(*, hidden_states, router_logits, topk_config):
    return choose(router_logits, topk_config.top_k, topk_config.renormalize)


def unscaled(first, second, w1_scale=None, w2_scale=None, block_shape=None, by_row=False):
    if w1_scale is None:
        return first, second
    assert (block_shape, by_row) == ((None, True) if w1_scale.shape[1] == first.shape[1] else ([128, 128], False))
    return (QuantizedWeight("fp8", *parts).dequantize() for parts in ((first, w1_scale), (second, w2_scale)))


def vllm_scales(*, per_act_token_quant, per_out_ch_quant, **scales):
    assert per_act_token_quant == per_out_ch_quant
    return {"by_row": per_out_ch_quant, **scales}


def vllm_experts(x, first, second, weights, ids, quant_config):
    return experts(x, *unscaled(first, second, **quant_config or {}), ids, weights, gate_first=True)


def sglang_experts(x, first, second, chosen, config, use_fp8_w8a8=False, per_channel_quant=False, **scales):
    assert use_fp8_w8a8 == bool(scales)
    y = experts(x, *unscaled(first, second, by_row=per_channel_quant, **scales), chosen[1], chosen[0], gate_first=True)
    return x.copy_(y) if config.inplace else y


def nothing(*arguments, **keywords):
    return contextlib.nullcontext()


STAND_INS = {
    "flashinfer": {"autotune": nothing},
    "flashinfer.fused_moe": {"cutlass_fused_moe": cutlass_fused_moe, "trtllm_bf16_moe": trtllm_bf16_moe},
    "flashinfer.fused_moe.prepare": {"prepare_trtllm_bf16_weights": prepare_trtllm_bf16_weights},
    "vllm.config": {"VllmConfig": nothing, "set_current_vllm_config": nothing},
    "vllm.model_executor.layers.fused_moe": {
        "fused_topk": lambda x, logits, top_k, renormalize: (*choose(logits, top_k, renormalize), None),
        "fused_experts": vllm_experts,
    },
    "vllm.model_executor.layers.fused_moe.config": {"fp8_w8a8_moe_quant_config": vllm_scales},
    "sglang.srt.server_args": {"ServerArgs": nothing, "set_global_server_args_for_scheduler": nothing},
    "sglang.srt.distributed.parallel_state": {
        "init_distributed_environment": nothing,
        "initialize_model_parallel": lambda backend=None: None,
    },
    "sglang.srt.layers.moe.topk": {"TopKConfig": SimpleNamespace, "select_experts": select_experts},
    "sglang.srt.layers.moe.moe_runner": {"MoeRunnerConfig": SimpleNamespace},
    "sglang.srt.layers.moe.moe_runner.triton_utils.fused_moe": {"fused_experts": sglang_experts},
}


# FlashInfer's quantised layouts are too intricate to stand in for; its own tests use the real package.
CASES = [(name, "bf16") for name in peers.PEERS] + [(n, f) for n in ("vllm", "sglang") for f in ("fp8", "fp8-channel")]


def run_on_stand_ins(name, format="bf16"):
    """The output's error, and the adapter's calls by module and function."""
    layer = make_layer(SMALL, format=format)
    x = make_tokens(layer, 7, "uniform")
    spies = {
        path: {function: MagicMock(side_effect=body) for function, body in functions.items()}
        for path, functions in STAND_INS.items()
    }
    with pytest.MonkeyPatch.context() as patch:
        for path, functions in spies.items():
            patch.setitem(sys.modules, path, SimpleNamespace(**functions))
        patch.setattr(Launch, "on_gpu", Launch.simulate)
        patch.setattr(torch, "mm", fp32_mm)
        call = peers.PEERS[name].adapters[format](layer)(x.clone())
        call()
        y = call()
    calls = {(path, function): spy.call_args for path in spies for function, spy in spies[path].items() if spy.called}
    return unrounded(layer).error(x, y), calls


@pytest.mark.parametrize(("name", "format"), CASES)
def test_an_adapter_hands_over_the_weights_in_its_library_s_layout(name, format):
    error, calls = run_on_stand_ins(name, format)
    assert error <= TOLERANCE
    assert (("flashinfer", "autotune") in calls) == name.startswith("flashinfer")


@pytest.mark.parametrize("name", ["flashinfer-cutlass", "flashinfer-trtllm"])
def test_the_stand_ins_notice_gate_rows_first(monkeypatch, name):
    monkeypatch.setattr(flashinfer_weights, "up_first", lambda gate_up: gate_up)
    assert run_on_stand_ins(name)[0] > 10 * TOLERANCE


@pytest.mark.filterwarnings("ignore")  # other libraries' imports
@pytest.mark.parametrize(("name", "format"), CASES)
def test_an_adapter_s_arguments_fit_the_installed_library(name, format):
    pytest.importorskip(peers.PEERS[name].package)
    _, calls = run_on_stand_ins(name, format)
    assert calls
    for (path, function), call in calls.items():
        signature = inspect.signature(getattr(import_module(path), function))
        assert signature.bind(*call.args, **call.kwargs)


def test_the_router_s_logits_are_fp32():
    router = torch.empty(8, 256, dtype=torch.bfloat16, device="meta")
    logits = adapters.router_logits(ReferenceMoE(router, None, None, 2), router.new_empty(3, 256))
    assert (logits.shape, logits.dtype) == ((3, 8), torch.float32)
