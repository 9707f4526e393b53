"""Quantised checkpoints in the engine. Only their experts are quantised: vLLM's other layers need CUDA."""

import contextlib
import functools
import importlib
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.nn import functional
from vllm.model_executor.layers.fused_moe.oracle.fp8 import Fp8MoeBackend
from vllm.model_executor.layers.fused_moe.oracle.nvfp4 import NvFp4MoeBackend

import etc_cute as etc
from etc_cute.models.reference import TOLERANCE, relative_error, round_activations
from tests.integrations.vllm.engine.engines import assert_greedy, generate, launches, start, worker_of
from tests.small_models import edit_json, random_ids, save_model

SIZES = {"hidden_size": 256, "moe_intermediate_size": 128, "num_experts": 3, "num_hidden_layers": 1}
EXPERTS = "model.layers.0.mlp.experts"
PLAIN = ["lm_head", "model.layers.0.mlp.gate", *(f"model.layers.0.self_attn.{name}_proj" for name in "qkvo")]
E4M3, ONE = torch.float8_e4m3fn, torch.ones(())


def fp8_by(axes):
    def quantize(weight):
        scale = weight.abs().amax(axes, keepdim=True) / torch.finfo(E4M3).max
        return etc.QuantizedWeight("fp8", (weight / scale).to(E4M3), scale)

    return quantize


def compressed_tensors(form, weights, activations):
    group = {"targets": ["Linear"], "weights": weights, "input_activations": weights | activations}
    return {"quant_method": "compressed-tensors", "format": form, "config_groups": {"all": group}, "ignore": PLAIN}


# How a matrix is rounded, the tensors that it is stored as, and the quantization_config.
CHECKPOINTS = {
    "fp8 in blocks": (
        lambda weight: etc.QuantizedWeight.quantize("fp8", weight),
        lambda w: {"weight": w.data, "weight_scale_inv": w.scale},
        {
            "quant_method": "fp8",
            "activation_scheme": "dynamic",
            "weight_block_size": [128, 128],
            "ignored_layers": PLAIN,
        },
    ),
    "ModelOpt's fp8": (
        fp8_by((0, 1)),
        lambda w: {"weight": w.data, "weight_scale": w.scale.reshape(()), "input_scale": ONE},
        {"quant_method": "modelopt", "quant_algo": "FP8", "ignore": PLAIN},
    ),
    "compressed fp8": (
        fp8_by(1),
        lambda w: {"weight": w.data, "weight_scale": w.scale},
        compressed_tensors(
            "float-quantized",
            {"num_bits": 8, "type": "float", "strategy": "channel"},
            {"strategy": "token", "dynamic": True},
        ),
    ),
    "ModelOpt's nvfp4": (
        lambda weight: etc.QuantizedWeight.quantize("nvfp4", weight),
        lambda w: {
            "weight": w.data,
            "weight_scale": w.scale,
            "weight_scale_2": w.global_scale.reshape(()),
            "input_scale": ONE,
        },
        {"quant_method": "modelopt", "quant_algo": "NVFP4", "group_size": 16, "ignore": PLAIN},
    ),
    "compressed nvfp4": (
        lambda weight: etc.QuantizedWeight.quantize("nvfp4", weight),
        lambda w: {
            "weight_packed": w.data,
            "weight_scale": w.scale,
            "weight_global_scale": 1 / w.global_scale.reshape(1),
            "input_global_scale": ONE[None],
        },
        compressed_tensors(
            "nvfp4-pack-quantized",
            {"num_bits": 4, "type": "float", "strategy": "tensor_group", "group_size": 16},
            {"dynamic": "local"},
        ),
    ),
}


@contextlib.contextmanager
def as_on_a_b200():
    """vLLM chooses TensorRT-LLM's kernels, which route the tokens themselves and need shuffled weights."""
    compressed = "compressed_tensors.compressed_tensors_moe.compressed_tensors_moe"
    with contextlib.ExitStack() as stack:
        for name in ("fp8", "modelopt", f"{compressed}_w8a8_fp8", f"{compressed}_w4a4_nvfp4"):
            module = importlib.import_module(f"vllm.model_executor.layers.quantization.{name}")
            for form, backends in (("fp8", Fp8MoeBackend), ("nvfp4", NvFp4MoeBackend)):
                chosen = backends.FLASHINFER_TRTLLM, mock.Mock(is_monolithic=lambda: True)
                stack.enter_context(
                    mock.patch.object(module, f"select_{form}_moe_backend", create=True, return_value=chosen)
                )
        yield


def save_checkpoint(folder, kind):
    """Gives the model, and each expert's gate, up and down as they are stored."""
    quantize, tensors_of, config = CHECKPOINTS[kind]
    model, path = save_model(folder, "qwen3_moe", changes=SIZES), folder / "model.safetensors"
    tensors, experts = load_file(path), []
    for number in range(SIZES["num_experts"]):
        experts.append([])
        # So that the gate and the up projection have scales that differ.
        for name, factor in (("gate", 1.5), ("up", 0.5), ("down", 1.0)):
            prefix = f"{EXPERTS}.{number}.{name}_proj"
            experts[-1].append(quantize(tensors.pop(f"{prefix}.weight").float() * factor))
            tensors |= {f"{prefix}.{part}": value.clone() for part, value in tensors_of(experts[-1][-1]).items()}
    save_file(tensors, path)
    edit_json(folder / "config.json", quantization_config=config)
    return model, experts


def reference_experts(experts, x, ids, weights):
    def project(rows, weight):
        return round_activations(rows, weight.format) @ weight.dequantize().T

    each = torch.stack(
        [project(functional.silu(project(x, gate)) * project(x, up), down) for gate, up, down in experts], dim=1
    )
    return (each.take_along_dim(ids[..., None].long(), dim=1) * weights[..., None]).sum(dim=1)


@pytest.mark.parametrize("kind", CHECKPOINTS)
def test_a_quantised_checkpoint_runs_on_our_kernel(tmp_path, kind):
    model, experts = save_checkpoint(tmp_path, kind)
    calls = []
    with as_on_a_b200(), start("experts", tmp_path) as llm, launches() as seen:
        layer = worker_of(llm).get_model().get_submodule(EXPERTS).routed_experts
        forward = layer.forward_modular

        def note(x, topk_weights, topk_ids, **others):
            y = forward(x, topk_weights, topk_ids, **others)
            calls.append((y.clone(), reference_experts(experts, x, topk_ids, topk_weights)))
            return y

        layer.forward_modular = note
        results = generate(llm, [random_ids(6)], max_tokens=2, logprobs=0)
    assert len(seen) == len(calls) == 2
    for y, wanted in calls:
        assert relative_error(y, wanted) <= TOLERANCE
    # In 4 bits, the error of the layers before decides how too many activations round.
    if "fp8" in kind:
        model.get_submodule(EXPERTS).forward = functools.partial(reference_experts, experts)
        assert_greedy(results, model)


def test_the_whole_model_route_takes_a_quantised_checkpoint_too(tmp_path):
    model, experts = save_checkpoint(tmp_path, "fp8 in blocks")
    model.get_submodule(EXPERTS).forward = functools.partial(reference_experts, experts)
    with start("model", tmp_path, {"check": False}) as llm:
        assert_greedy(generate(llm, [random_ids(6)], max_tokens=2, logprobs=0), model)
