"""Transformers models with our experts."""

import importlib
import re
import sys
from pathlib import Path

import pytest
import torch
import transformers
from transformers import AutoModelForCausalLM, GptOssConfig, Qwen3MoeConfig, Qwen3MoeForCausalLM
from transformers.models.gpt_oss.modeling_gpt_oss import GptOssExperts
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeExperts

import etc_cute as etc
from etc_cute.integrations.readers.experts import read_activation
from etc_cute.integrations.transformers_experts import register_experts
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, relative_error
from etc_cute.models.sharing import Binding
from tests.integrations.small_modules import small_module
from tests.integrations.torch_cases import IGNORE_TORCHS_OWN_WARNINGS, compiled
from tests.models.moe_cases import EXPERTS, HIDDEN, INTERMEDIATE, MAX_TOKENS, TOP_K, make_weights, routing, tokens

pytestmark = IGNORE_TORCHS_OWN_WARNINGS
LAYERS, NEW_TOKENS = 2, 6


def make_config(**changes):
    return Qwen3MoeConfig(
        vocab_size=64,
        hidden_size=HIDDEN,
        moe_intermediate_size=INTERMEDIATE,
        num_experts=EXPERTS,
        num_experts_per_tok=TOP_K,
        norm_topk_prob=True,
        num_hidden_layers=LAYERS,
        num_attention_heads=2,
        num_key_value_heads=1,
        head_dim=16,
        initializer_range=HIDDEN**-0.5,
        **changes,
    )


@pytest.fixture
def ours(device):
    return register_experts(device=device.name, max_tokens=MAX_TOKENS, sms=1)


def make_experts(device, implementation, **changes):
    experts = Qwen3MoeExperts(make_config(experts_implementation=implementation, **changes))
    _, gate_up, down = make_weights(device.memory)
    experts.load_state_dict({"gate_up_proj": gate_up, "down_proj": down}, assign=True)
    return experts


def test_qwen3_moe_generates_the_same_tokens_from_its_weights_in_place(device, ours, tmp_path, monkeypatch):
    Qwen3MoeForCausalLM(make_config()).save_pretrained(tmp_path)
    prompts, read = torch.randint(64, (2, 4)).to(device.memory), []
    launch = Binding.launch

    def note_weights(binding, **given):
        read.append(binding.current()._launcher.memory.weights["gate_up"].data_ptr())
        launch(binding, **given)

    def load(name):
        model = AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.bfloat16, experts_implementation=name)
        return model.to(device.memory)

    def generate(model):
        return model.generate(prompts, attention_mask=torch.ones_like(prompts), max_new_tokens=NEW_TOKENS).tolist()

    monkeypatch.setattr(Binding, "launch", note_weights)
    model, own = load(ours), load("eager")
    expected = generate(own)
    assert generate(model) == expected
    assert read == [layer.mlp.experts.gate_up_proj.data_ptr() for layer in model.model.layers] * NEW_TOKENS
    # The tokens do depend on the experts.
    own.model.layers[-1].mlp.experts.down_proj.data.zero_()
    assert generate(own) != expected


def test_the_experts_compile_as_a_full_graph_with_gradients_on(device, ours):
    experts, x, (ids, weights) = make_experts(device, ours), tokens(device, 3), routing(device, 3)
    y = compiled(experts)[0](x, ids, weights)
    reference = ReferenceMoE(*make_weights(device.memory), TOP_K)
    assert relative_error(y.detach(), reference.experts(x, ids, weights)) <= TOLERANCE
    with pytest.raises(etc.Error, match="inference only"):
        y.sum().backward()


@pytest.mark.parametrize(
    ("attribute", "value", "complaint"),
    [
        ("is_concatenated", False, "interleaved"),
        ("has_post_expert_norm", True, "a norm after each expert"),
        ("act_fn", torch.nn.Mish(), "the activation Mish"),
        ("act_fn", torch.nn.PReLU(init=0.0), "the activation PReLU"),
        ("_apply_gate", lambda both: torch.nn.functional.silu(both[:, :96]) * both[:, 96:].clamp(max=3e4), "its own"),
        ("_apply_gate", lambda both: both.clamp(max=7), "a gate of its own"),
        ("down_proj", torch.nn.Parameter(torch.zeros(1)), "float32 weights"),
    ],
)
def test_what_we_do_not_implement_is_refused_by_name(device, ours, attribute, value, complaint):
    experts = make_experts(device, ours)
    setattr(experts, attribute, value)
    with pytest.raises(etc.ModelError, match=f"Qwen3MoeExperts needs .*{complaint}"):
        experts(tokens(device, 1), *routing(device, 1))


def test_a_gate_is_recognised_again_when_its_settings_change():
    experts = GptOssExperts(GptOssConfig(hidden_size=8, intermediate_size=8, num_local_experts=2)).bfloat16()
    assert read_activation(experts) == etc.Activation("swigluoai", alpha=1.702, limit=7)
    experts.limit = 3.0
    assert read_activation(experts) == etc.Activation("swigluoai", alpha=1.702, limit=3)


@pytest.mark.parametrize("dynamic", [None, True])
def test_a_compiled_graph_is_not_used_for_a_gate_with_other_settings(ours, dynamic):
    traced = []

    def note_activation(graph, _):
        traced.append(re.search(r"swigluoai \S+ (\S+)", graph.code)[1])
        return lambda *_: (None,)

    torch.compiler.reset()
    call = torch.compile(
        lambda experts, *given: experts(*given), backend=note_activation, fullgraph=True, dynamic=dynamic
    )
    first, second = (small_module(GptOssExperts, _experts_implementation=ours).bfloat16() for _ in range(2))
    given = torch.zeros(1, HIDDEN).bfloat16(), torch.zeros(1, TOP_K).long(), torch.zeros(1, TOP_K)
    for experts, limit in ((first, 7.0), (second, 3.0), (first, 7.0), (first, 5.0)):
        experts.limit = limit
        call(experts, *given)
    assert traced == ["7.0", "3.0", "5.0"]


def expert_classes():
    """By family."""
    for path in sorted(Path(transformers.__file__).parent.glob("models/*/modeling_*.py")):
        if names := re.findall(r"^@use_experts_implementation.*\nclass (\w+)", path.read_text(), re.MULTILINE):
            module = importlib.import_module(f"transformers.models.{path.parent.name}.{path.stem}")
            yield path.parent.name, [getattr(module, name) for name in names]


def run_both_ways(device, ours, kind, wrap=lambda experts: experts):
    """The error against the module's own code in fp32, on tokens that are large enough to be clamped."""
    experts, x, (ids, weights) = small_module(kind), tokens(device, 2) * 5, routing(device, 2)
    expected = experts.to(device.memory)(x.float(), ids, weights.float()).detach()
    experts.config._experts_implementation = ours
    return relative_error(wrap(experts.bfloat16())(x, ids, weights).detach(), expected)


@pytest.mark.slow
def test_gpt_oss_experts_compile_as_a_full_graph(device, ours):
    assert run_both_ways(device, ours, GptOssExperts, lambda experts: compiled(experts)[0]) <= TOLERANCE


@pytest.mark.slow
def test_every_family_runs_or_is_refused_by_name(device, ours):
    errors, refused = {}, {}
    for family, kinds in expert_classes():
        try:
            errors[family] = max(run_both_ways(device, ours, kind) for kind in kinds)
        except etc.ModelError as error:
            refused[family] = str(error)
    assert {family: error for family, error in errors.items() if not error <= TOLERANCE} == {}
    assert all("a norm after each expert" in reason for reason in refused.values()), refused
    assert len(errors) >= 20 * len(refused)


def test_a_model_on_the_cpu_does_not_fall_back_to_the_simulator(device):
    assert register_experts(device="sim") == "etc_cute_sim"
    assert register_experts() == "etc_cute"
    with pytest.raises(etc.Error, match=r"use the device 'sim'|is on cpu, but the kernel needs it on cuda"):
        make_experts(device, "etc_cute").cpu()(tokens(device, 1).cpu(), *(each.cpu() for each in routing(device, 1)))


def test_an_unknown_option_or_no_transformers_is_refused(monkeypatch):
    with pytest.raises(etc.ArgumentError, match="no option 'inplace'"):
        register_experts(inplace=True)
    monkeypatch.setitem(sys.modules, "transformers.integrations.moe", None)
    with pytest.raises(etc.ModelError, match="needs Transformers"):
        register_experts()


def test_experts_run_under_autocast_with_norms_in_fp32():
    sizes = {"hidden_size": 256, "moe_intermediate_size": 96, "num_experts": 8, "num_experts_per_tok": 2}
    heads = {"num_hidden_layers": 1, "num_attention_heads": 2, "num_key_value_heads": 1, "vocab_size": 300}
    model, ids = Qwen3MoeForCausalLM(Qwen3MoeConfig(**sizes, **heads)), torch.arange(5)[None]
    for name, weight in model.bfloat16().named_parameters():
        if "norm" in name:
            weight.data = weight.data.float()
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        expected = model(ids).logits
        model.set_experts_implementation(register_experts("under_autocast", device="sim", sms=2, max_tokens=320))
        torch.testing.assert_close(model(ids).logits, expected, atol=2e-2, rtol=2e-2)
