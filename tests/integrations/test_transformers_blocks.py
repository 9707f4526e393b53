"""`MoELayer.from_transformers`, against the blocks' own code in fp32."""

import copy
import importlib
import pickle
import re
from pathlib import Path

import pytest
import torch
import transformers
from transformers.models.deepseek_v3.modeling_deepseek_v3 import DeepseekV3MoE
from transformers.models.gpt_oss.modeling_gpt_oss import GptOssMLP
from transformers.models.phimoe.modeling_phimoe import PhimoeSparseMoeBlock
from transformers.models.qwen2_moe.modeling_qwen2_moe import Qwen2MoeSparseMoeBlock

import etc_cute as etc
from etc_cute.integrations.readers.blocks import BLOCKS, read_block
from etc_cute.models import MoELayer
from etc_cute.models.reference import TOLERANCE, relative_error
from tests.integrations.small_modules import small_module
from tests.integrations.torch_cases import IGNORE_TORCHS_OWN_WARNINGS, compiled
from tests.models.moe_cases import HIDDEN, MAX_TOKENS, tokens
from tests.ops.test_routers import choose

pytestmark = IGNORE_TORCHS_OWN_WARNINGS
GROUPED = {"n_group": 4, "topk_group": 2, "norm_topk_prob": True, "routed_scaling_factor": 2.5, "n_shared_experts": 2}


def result_of(block, x):
    with torch.no_grad():
        y = block(x.float().cpu())
    return (y[0] if isinstance(y, tuple) else y).to(x.device)


def layer_for(device, block, dtype=torch.bfloat16, **options):
    """Transformers keeps DeepSeek's router and its bias in fp32."""
    narrow = copy.copy(block)
    narrow._modules = {name: child if name == "gate" else cast(child, dtype) for name, child in block._modules.items()}
    return MoELayer.from_transformers(narrow, device=device.name, max_tokens=MAX_TOKENS, **options)


def cast(module, dtype):
    return copy.deepcopy(module, {id(config): config for config in [getattr(module, "config", None)]}).to(dtype)


def assert_matches(layer, block, x):
    y, expected = layer(x), result_of(block, x)
    assert max(map(relative_error, y[0], expected[0])) <= TOLERANCE
    return y


def test_deepseek_v3_with_a_router_that_needs_all_of_fp32(device):
    block = small_module(DeepseekV3MoE, **GROUPED)
    # What all experts have in common decides nothing, but in bf16 it would drown what sets them apart.
    block.gate.weight.data[:, 0] += 512
    block.gate.weight.data[:, 1] -= 512
    x = tokens(device, 11)[None]
    x[..., :2] = 8
    layer = layer_for(device, block, **device.options())
    y = assert_matches(layer, block, x)
    # The first tokens are summed by another tile than the rest.
    assert torch.equal(layer(x[:, 9:]), y[:, 9:])
    assert layer(x[:, :0]).shape == (1, 0, x.shape[-1])
    assert layer.half().choice_bias.dtype == torch.float32


@pytest.mark.slow
def test_qwen2_moe_with_its_gated_shared_expert(device):
    block, x = small_module(Qwen2MoeSparseMoeBlock), tokens(device, 10)[None]
    y = assert_matches(layer_for(device, block, **device.options()), block, x)
    twin = pickle.loads(pickle.dumps(layer_for(device, block, sms=1)))
    assert torch.equal(compiled(twin)[0](x[:, :1]), y[:, :1])


@pytest.mark.slow
def test_gpt_oss_with_its_biases_and_clamps(device):
    block = small_module(GptOssMLP)
    assert_matches(layer_for(device, block, **device.options()), block, tokens(device, 10)[None] * 5)


@pytest.mark.slow
def test_a_shared_expert_in_fp16_and_the_routed_experts_alone(device):
    block, x = small_module(Qwen2MoeSparseMoeBlock), tokens(device, 10, dtype=torch.float16)
    layer = layer_for(device, block, torch.float16, **device.options())
    assert_matches(layer, block, x[None])
    _, weights, ids = (each.detach() for each in block.gate(x.float().cpu()))
    y = layer.experts(x, ids.to(x.device), weights.to(x.device, torch.float32))
    assert relative_error(y.cpu(), block.experts(x.float().cpu(), ids, weights).detach()) <= TOLERANCE


def in_pytorch(x, router, gate_up, down, top_k, activation, renormalize=True, routing=None, shared=None, **more):
    """What the layer's documentation says of these arguments."""

    def mlp(rows, function, first, second, bias=0):
        return function(*(rows @ first.float().T + bias).chunk(2, -1)) @ second.float().T

    logits = x @ router.float().T + more.get("router_bias", 0)
    routing = routing or etc.SoftmaxRouter(renormalize=renormalize)
    ids, weights = choose(routing, logits, more.get("choice_bias", 0), top_k)
    first, second = ([0] * len(down) if more[name] is None else more[name] for name in ("gate_up_bias", "down_bias"))
    each = torch.stack([mlp(x, activation, gate_up[e], down[e], first[e]) + second[e] for e in range(len(down))], 1)
    y = (each.take_along_dim(ids[..., None], 1) * weights[..., None]).sum(1)
    if shared is None:
        return y
    gate = 1 if shared[2] is None else (x @ shared[2].float().T).sigmoid()
    return y + gate * mlp(x, more["shared_activation"], *shared[:2])


@pytest.mark.slow
@pytest.mark.parametrize("renormalizes", [False, True])
def test_every_listed_block_that_this_transformers_has_is_read_rightly(renormalizes):
    """With no kernel: they would take a dozen, of parts that other tests run."""
    errors, changes = {}, GROUPED | {"norm_topk_prob": renormalizes, "topk_method": "group_limited_greedy"}
    for path in sorted(Path(transformers.__file__).parent.glob("models/*/modeling_*.py")):
        for name in BLOCKS.keys() & re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE):
            kind = getattr(importlib.import_module(f"transformers.models.{path.parent.name}.{path.stem}"), name)
            block, x = small_module(kind, **changes), torch.randn(1, 16, HIDDEN) * 5
            expected = result_of(block, x)
            errors[name] = relative_error(in_pytorch(x[0], **read_block(block.bfloat16())).detach(), expected[0])
    assert {name: error for name, error in errors.items() if not error <= 1e-5} == {}
    assert len(errors) > len(BLOCKS) / 2


class Adapted(torch.nn.Linear):
    pass


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda b: setattr(b, "__class__", PhimoeSparseMoeBlock), "PhimoeSparseMoeBlock: it is none of the blocks"),
        (lambda b: setattr(b, "__class__", type("DeepseekV3MoE", (DeepseekV3MoE,), {})), r"it is a tests\..*MoE"),
        (lambda b: b.add_module("norm", torch.nn.Identity()), "it holds experts, gate, norm, shared_experts, not"),
        (lambda b: setattr(b.shared_experts.up_proj, "__class__", Adapted), "up_proj is a .*Adapted"),
        (lambda b: setattr(b.shared_experts.up_proj, "bias", b.gate.weight), "up_proj has a bias"),
        (lambda b: setattr(b.shared_experts, "act_fn", torch.nn.Mish()), "shared expert's activation Mish"),
        (lambda b: b.gate.register_forward_hook(lambda *_: None), "gate has a hook"),
        (lambda b: setattr(b, "forward", abs), "a forward method of its own"),
        (lambda b: setattr(b.experts, "_is_expert_parallel", True), "several GPUs"),
        (lambda b: delattr(b.gate, "num_group"), "lays it out otherwise .*num_group"),
        (lambda b: b.float(), "DeepseekV3Experts needs .*float32 weights"),
    ],
)
def test_a_block_that_may_compute_something_else_is_refused_by_name(device, change, complaint):
    block = small_module(DeepseekV3MoE, **GROUPED).bfloat16()
    change(block)
    with pytest.raises(etc.ModelError, match=complaint):
        MoELayer.from_transformers(block, device=device.name)


def test_an_option_cannot_overrule_the_block(device):
    with pytest.raises(etc.ArgumentError, match="the block decides renormalize, top_k"):
        MoELayer.from_transformers(small_module(GptOssMLP).bfloat16(), device=device.name, top_k=1, renormalize=False)
