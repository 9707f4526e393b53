"""The experts route, in vLLM's own models and MoE layers."""

import contextlib
from unittest import mock

import pytest
import torch
import transformers
from torch.nn import functional
from vllm.config import set_current_vllm_config
from vllm.forward_context import set_forward_context
from vllm.model_executor.layers.fused_moe import FusedMoEFactory, unquantized_fused_moe_method
from vllm.model_executor.layers.fused_moe.oracle.unquantized import UnquantizedMoeBackend

import etc_cute as etc
from etc_cute.models.reference import TOLERANCE, relative_error
from tests.integrations.vllm.engine import stalling
from tests.integrations.vllm.engine.engines import assert_greedy, generate, launches, start, worker_of
from tests.small_models import EXPERTS, SMALL, make_model, random_ids

PROMPTS = [random_ids(5), random_ids(9, seed=1)]


@contextlib.contextmanager
def as_on_cuda():
    """vLLM chooses a kernel for which it shuffles the weights, and which routes the tokens itself."""
    from vllm.model_executor.layers.fused_moe.experts.trtllm_bf16_moe import TrtLlmBf16ExpertsMonolithic

    chosen = UnquantizedMoeBackend.FLASHINFER_CUTLASS, TrtLlmBf16ExpertsMonolithic
    with mock.patch.object(unquantized_fused_moe_method, "select_unquantized_moe_backend", return_value=chosen):
        yield


def experts_of(llm):
    return [layer.mlp.experts.routed_experts for layer in worker_of(llm).get_model().model.layers]


def test_under_torch_compile_with_a_shared_expert_each_layer_is_one_launch_of_one_kernel(tmp_path):
    sizes = SMALL | EXPERTS | {"hidden_size": 128, "num_attention_heads": 2, "num_key_value_heads": 1}
    model = make_model(transformers.Qwen2MoeConfig(**sizes, shared_expert_intermediate_size=40), torch.float16)
    model.save_pretrained(tmp_path)
    # These passes exist only for GPUs.
    passes = {"fuse_norm_quant": False, "fuse_act_quant": False}
    settings = {"mode": 3, "backend": "eager", "cudagraph_mode": "NONE", "compile_sizes": [], "pass_config": passes}
    compiled = {"enforce_eager": False, "compilation_config": settings}
    with as_on_cuda(), start("experts", tmp_path, dtype="float16", **compiled) as llm, launches() as seen:
        results = generate(llm, PROMPTS, logprobs=0)
        assert worker_of(llm).get_model().model.compiled
    assert_greedy(results, model)
    assert len(seen) == 3 * 2
    assert len(set(seen)) == 2
    assert len({(id(each.memory.artifact), each.memory.workspace.data_ptr()) for each in seen}) == 1


def test_on_the_path_that_cuda_takes_stock_vllm_shuffles_the_weights(saved):
    """So the other tests, which take that path too, would fail if it shuffled ours."""
    folder, model = saved("qwen3_moe")
    method = unquantized_fused_moe_method.UnquantizedFusedMoEMethod
    no_kernel = mock.patch.object(method, "_init_moe_kernel", lambda self, _: setattr(self, "moe_kernel", mock.Mock()))
    with as_on_cuda(), no_kernel, start(None, folder) as llm:
        layer = experts_of(llm)[0]
        assert type(layer.quant_method) is method
        assert not torch.equal(layer.w13_weight.float(), model.model.layers[0].mlp.experts.gate_up_proj)


class TestOneEngine:
    @pytest.fixture(scope="class")
    def llm(self, saved):
        with as_on_cuda(), start("experts", saved("qwen3_moe")[0], {"deadline": 0.05}) as llm:
            yield llm

    def test_the_weights_stay_as_loaded_and_give_the_tokens_of_transformers(self, llm, saved):
        model = saved("qwen3_moe")[1]
        for layer, theirs in zip(experts_of(llm), model.model.layers, strict=True):
            assert torch.equal(layer.w13_weight.float(), theirs.mlp.experts.gate_up_proj)
            assert torch.equal(layer.w2_weight.float(), theirs.mlp.experts.down_proj)
        with launches() as seen:
            assert_greedy(generate(llm, PROMPTS, logprobs=0), model)
        assert len(seen) == 3 * 2

    def make_layer(self, llm, name, hidden=64, **settings):
        with set_current_vllm_config(llm.llm_engine.vllm_config):
            return FusedMoEFactory(4, 2, hidden, 32, params_dtype=torch.bfloat16, prefix=name, **settings)

    def test_interleaved_rows_biases_and_a_clamp_are_as_in_vllms_own_activation(self, llm):
        from vllm.model_executor.layers.activation import SwigluOAIAndMul

        runner = self.make_layer(llm, "layers.8.experts", activation="swigluoai", has_bias=True)
        layer, x, logits = runner.routed_experts, torch.randn(3, 64).bfloat16(), torch.randn(3, 4)
        given = {name: value.data.normal_().float() for name, value in layer.named_parameters()}
        layer.quant_method.process_weights_after_loading(layer)
        with set_forward_context(None, llm.llm_engine.vllm_config):
            y = runner(x, logits)
        rows = torch.einsum("th,eih->tei", x.float(), given["w13_weight"]) + given["w13_bias"]
        hidden = SwigluOAIAndMul.forward_native(mock.Mock(alpha=1.702, limit=7.0), rows)
        each = torch.einsum("tei,ehi->teh", hidden, given["w2_weight"]) + given["w2_bias"]
        best = logits.topk(2)
        weights = (functional.one_hot(best.indices, 4) * best.values.softmax(dim=1)[..., None]).sum(dim=1)
        assert relative_error(y, torch.einsum("te,teh->th", weights, each)) <= TOLERANCE
        with pytest.raises(etc.ModelError, match=r"cannot load \S+ again"):
            layer.quant_method.process_weights_after_loading(layer)

    @pytest.mark.parametrize(
        ("settings", "reason"),
        [
            ({"hidden": 60}, "the hidden size, 60,"),
            ({"apply_router_weight_on_input": True}, "routing weights to its input"),
            ({"swiglu_alpha": 2.0}, "swiglu_alpha=2.0"),
        ],
    )
    def test_a_layer_that_we_cannot_run_is_named_in_one_line_and_left_to_vllm(self, llm, caplog, settings, reason):
        name = f"layers.9.{next(iter(settings))}"
        method = self.make_layer(llm, name, **settings).routed_experts.quant_method
        assert type(method) is unquantized_fused_moe_method.UnquantizedFusedMoEMethod
        (line,) = [line for line in caplog.messages if "etc-cute" in line]
        assert name in line
        assert reason in line

    def test_a_deadline_gives_an_error_and_no_token(self, llm):
        with launches() as seen:
            generate(llm, [[1]], max_tokens=1)
        stalling.lose_events(seen[0].memory)
        with pytest.raises(etc.DeadlineError):
            generate(llm, [[1]], max_tokens=1)
