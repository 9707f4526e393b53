"""The adapters against stand-ins that follow each library's documented layout, and against the real signatures."""

import contextlib
import inspect
import sys
from importlib import import_module
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import torch

from benchmarks.moe import peers
from benchmarks.moe.triton_launch import Launch
from benchmarks.moe.workload import make_layer, make_tokens
from etc_cute.models.reference import TOLERANCE, ReferenceMoE
from tests.benchmarks.cases import SMALL


def experts(x, first, second, ids, weights, *, gate_first):
    gate_up = first if gate_first else first.roll(first.shape[1] // 2, 1)
    return ReferenceMoE(None, gate_up, second, ids.shape[1]).experts(x, ids.long(), weights).to(x.dtype)


def choose(logits, top_k, renormalize):
    weights, ids = logits.softmax(-1).topk(top_k)
    return weights / weights.sum(-1, keepdim=True) if renormalize else weights, ids


def cutlass_fused_moe(*, input, token_selected_experts, token_final_scales, output, **rest):
    assert (token_selected_experts.dtype, token_final_scales.dtype) == (torch.int32, torch.float32)
    matrices = rest["fc1_expert_weights"], rest["fc2_expert_weights"]
    assert all(matrix.is_contiguous() for matrix in matrices)
    return [output.copy_(experts(input, *matrices, token_selected_experts, token_final_scales, gate_first=False))]


def prepare_trtllm_bf16_weights(first, second, *, num_local_experts, hidden_size, intermediate_size):
    """Any shuffle will do that only `trtllm_bf16_moe` undoes."""
    assert second.shape == (num_local_experts, hidden_size, intermediate_size)
    return {"gemm1_weights": first.flip(2), "gemm2_weights": second.flip(1)}


def trtllm_bf16_moe(*, routing_logits, hidden_states, gemm1_weights, gemm2_weights, top_k, output, **rest):
    weights, ids = choose(routing_logits, top_k, renormalize=rest["routing_method_type"] in (1, 4))
    matrices = gemm1_weights.flip(2), gemm2_weights.flip(1)
    return output.copy_(experts(hidden_states, *matrices, ids, weights, gate_first=False))


def select_experts(*, hidden_states, router_logits, topk_config):
    return choose(router_logits, topk_config.top_k, topk_config.renormalize)


def sglang_experts(x, first, second, chosen, config):
    y = experts(x, first, second, chosen[1], chosen[0], gate_first=True)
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
        "fused_experts": lambda x, w1, w2, weights, ids: experts(x, w1, w2, ids, weights, gate_first=True),
    },
    "sglang.srt.server_args": {"ServerArgs": nothing, "set_global_server_args_for_scheduler": nothing},
    "sglang.srt.distributed.parallel_state": {
        "init_distributed_environment": nothing,
        "initialize_model_parallel": lambda backend=None: None,
    },
    "sglang.srt.layers.moe.topk": {"TopKConfig": SimpleNamespace, "select_experts": select_experts},
    "sglang.srt.layers.moe.moe_runner": {"MoeRunnerConfig": SimpleNamespace},
    "sglang.srt.layers.moe.moe_runner.triton_utils.fused_moe": {"fused_experts": sglang_experts},
}


def run_on_stand_ins(name):
    """The output's error, and the adapter's calls by module and function."""
    layer = make_layer(SMALL)
    x = make_tokens(layer, 7, "uniform")
    spies = {
        path: {function: MagicMock(side_effect=body) for function, body in functions.items()}
        for path, functions in STAND_INS.items()
    }
    with pytest.MonkeyPatch.context() as patch:
        for path, functions in spies.items():
            patch.setitem(sys.modules, path, SimpleNamespace(**functions))
        patch.setattr(Launch, "on_gpu", Launch.simulate)
        # PyTorch has `out_dtype` on GPUs only.
        patch.setattr(torch, "mm", lambda a, b, out_dtype: a.to(out_dtype) @ b.to(out_dtype))
        call = peers.PEERS[name].adapters["bf16"](layer)(x.clone())
        call()
        y = call()
    calls = {(path, function): spy.call_args for path in spies for function, spy in spies[path].items() if spy.called}
    return layer.error(x, y), calls


@pytest.mark.parametrize("name", peers.PEERS)
def test_an_adapter_hands_over_the_weights_in_its_library_s_layout(name):
    error, calls = run_on_stand_ins(name)
    assert error <= TOLERANCE
    assert (("flashinfer", "autotune") in calls) == name.startswith("flashinfer")


@pytest.mark.parametrize("name", ["flashinfer-cutlass", "flashinfer-trtllm"])
def test_the_stand_ins_notice_gate_rows_first(monkeypatch, name):
    monkeypatch.setattr(peers, "up_first", lambda gate_up: gate_up)
    assert run_on_stand_ins(name)[0] > 10 * TOLERANCE


@pytest.mark.filterwarnings("ignore")  # other libraries' imports
@pytest.mark.parametrize("name", peers.PEERS)
def test_an_adapter_s_arguments_fit_the_installed_library(name):
    pytest.importorskip(peers.PEERS[name].package)
    _, calls = run_on_stand_ins(name)
    assert calls
    for (path, function), call in calls.items():
        signature = inspect.signature(getattr(import_module(path), function))
        assert signature.bind(*call.args, **call.kwargs)


def test_the_router_s_logits_are_fp32():
    router = torch.empty(8, 256, dtype=torch.bfloat16, device="meta")
    logits = peers.router_logits(ReferenceMoE(router, None, None, 2), router.new_empty(3, 256))
    assert (logits.shape, logits.dtype) == ((3, 8), torch.float32)


@pytest.mark.filterwarnings("ignore")
def test_flashinfer_s_own_shuffle_pairs_each_up_row_with_its_gate_row(monkeypatch):
    fused_moe = pytest.importorskip("flashinfer.fused_moe")
    monkeypatch.setattr(fused_moe, "trtllm_bf16_moe", kernel := MagicMock())
    monkeypatch.setattr(peers, "router_logits", nothing)
    monkeypatch.setattr(peers, "_autotuned", lambda call: call)
    layer = make_layer(SMALL)
    # Gate row n holds -(n + 1), and up row n holds n + 1.
    numbers = torch.arange(1, SMALL.intermediate + 1)
    layer.gate_up[:] = torch.cat((-numbers, numbers))[:, None]
    peers.flashinfer_trtllm(layer)(make_tokens(layer, 1, "uniform"))()

    shuffled = kernel.call_args.kwargs["gemm1_weights"]
    assert shuffled.shape == (SMALL.experts, SMALL.hidden // 64, 2 * SMALL.intermediate, 64)
    # The linear half is the first of each pair of rows, which the shuffle puts 8 apart.
    linear, gated = shuffled[0, 0, :, 0].view(-1, 2, 8).unbind(1)
    assert (linear > 0).all()
    assert torch.equal(gated, -linear)
