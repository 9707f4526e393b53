"""A quantised checkpoint in each layout, against its dequantised twin in Transformers."""

import functools
import shutil

import pytest
import torch
import transformers
from torch.nn import functional

import etc_cute as etc
from etc_cute import cli
from etc_cute.checkpoints.checkpoint import expected_architecture
from etc_cute.checkpoints.config import read_config
from etc_cute.compiler.blueprint import make_blueprint
from etc_cute.models.decoder.capacity import Capacity
from etc_cute.models.decoder.graph import step_graph
from etc_cute.models.reference import TOLERANCE, round_activations
from etc_cute.runtime.devices import find_device
from tests.conftest import Device
from tests.quantized_models import FORMATS, MIXED, save_quantized
from tests.small_models import LIMITS, edit_json, load, make_config, random_ids, reference_logits, row_errors

# Of the median row, against the twin with activations that are not rounded.
FORMAT_ERRORS = {"fp8": 0.12, "mxfp4": 0.12, "nvfp4": 0.4}
IDS = random_ids(8)
slow = pytest.mark.slow


def attend(module, q, k, v, mask, scaling, dtype, **_):
    q, k, v = (each.to(dtype).float().repeat_interleave(q.shape[1] // each.shape[1], 1) for each in (q, k, v))
    scores = (q @ k.mT * scaling).masked_fill(torch.ones(q.shape[2], q.shape[2]).triu(1).bool(), -torch.inf)
    weights = (scores - scores.amax(-1, keepdim=True)).exp()
    return (weights.to(dtype).float() @ v / weights.sum(-1, keepdim=True)).transpose(1, 2), None


def run_experts(experts, format, x, ids, weights):
    gate, up = torch.einsum("tenk,tk->ten", experts.gate_up_proj[ids], round_activations(x, format)).chunk(2, -1)
    results = torch.einsum(
        "tenk,tek->ten", experts.down_proj[ids], round_activations(functional.silu(gate) * up, format)
    )
    return (results.bfloat16() * weights[..., None]).sum(1)


def sum_of_two_ranks(weight, x):
    return sum((own @ part.T).bfloat16().float() for own, part in zip(x.chunk(2, -1), weight.chunk(2, -1), strict=True))


def round_like_the_kernel(twin, modules, format, dtype):
    """To 16 bits too, wherever the kernel does: a value that is a little off may get the next 4-bit code."""
    transformers.AttentionInterface.register("rounding", functools.partial(attend, dtype=dtype))
    twin.config._attn_implementation = "rounding"
    for name, module in twin.named_modules():
        if isinstance(module, torch.nn.Linear) or name.endswith(".mlp"):
            module.register_forward_pre_hook(lambda _, args: args[0].to(dtype).float())
        if name in modules:
            module.register_forward_pre_hook(lambda _, args: round_activations(args[0], format))
        if f"{name}.0.up_proj" in modules:
            module.forward = functools.partial(run_experts, module, format)


def assert_like_its_twin(logits, twin, modules, format, dtype=torch.bfloat16):
    unrounded = row_errors(logits, reference_logits(twin, IDS))
    round_like_the_kernel(twin, modules, format, dtype)
    rounded = row_errors(logits, reference_logits(twin, IDS))
    print(f"Median row error: {unrounded.median():.3f}, and {rounded.median():.1e} with rounded activations")
    assert unrounded.isfinite().all() and unrounded.median() <= FORMAT_ERRORS[format]
    assert rounded.median() <= TOLERANCE < unrounded.median()


@slow
@pytest.mark.parametrize("layout", ["qwen fp8", "qwen fp8 ue8m0", "ct FP8_BLOCK", "ct NVFP4", "modelopt NVFP4"])
def test_dense_and_expert_layers_give_the_logits_of_their_twin(tmp_path, device, layout):
    """Layouts of one packing share a kernel, here and below."""
    twin, modules = save_quantized(tmp_path, layout)
    assert_like_its_twin(load(tmp_path, device).logits(IDS), twin, modules, FORMATS[layout])


@slow
@pytest.mark.parametrize("layout", ["gpt-oss", "ct MXFP4"])
def test_an_fp16_model_may_have_only_its_experts_quantised(tmp_path, device, layout):
    changes = MIXED | {"mlp_only_layers": []}
    twin, modules = save_quantized(tmp_path, layout, changes=changes, skip=("lm_head", "self_attn"))
    logits = load(tmp_path, device, dtype=torch.float16).logits(IDS)
    assert_like_its_twin(logits, twin, modules, "mxfp4", torch.float16)


@slow
@pytest.mark.parametrize(("layout", "other"), [("modelopt FP8", "ct FP8_DYNAMIC"), ("ct FP8", "qwen fp8")])
def test_a_kernel_built_from_the_settings_alone_takes_only_their_packing(tmp_path, device, layout, other):
    """The head is quantised too."""
    folder, kernel = tmp_path / "model", tmp_path / "kernel"
    twin, modules = save_quantized(folder, layout, "qwen3", {"head_dim": 64}, skip=())
    settings = shutil.copytree(folder, tmp_path / "settings", ignore=shutil.ignore_patterns("*.safetensors"))
    limits = [f"--{name.replace('_', '-')}={value}" for name, value in LIMITS.items()]
    assert (
        cli.main(["build", str(settings), "-o", str(kernel), f"--arch={find_device(device.name).arch}", *limits]) == 0
    )
    assert_like_its_twin(load(folder, device, kernel=kernel).logits(IDS), twin, modules, "fp8")
    save_quantized(tmp_path / "other", other, "qwen3", {"head_dim": 64}, skip=())
    with pytest.raises(etc.ArtifactError, match=r"kernel takes the weight 0.\w+ in fp8 with .* has it in fp8 with"):
        load(tmp_path / "other", device, kernel=kernel)


@slow
def test_two_ranks_share_a_quantised_model(tmp_path):
    changes = {"head_dim": 64, "intermediate_size": 192, "num_hidden_layers": 1}
    twin, modules = save_quantized(tmp_path, "ct FP8_DYNAMIC", "qwen3", changes)

    def decode(group):
        return load(tmp_path, Device("sim"), sms=2, seed=group.rank(), group=group).logits(IDS)

    first, second = etc.simulate_ranks(2, decode, stalled=1)
    assert torch.equal(first, second)
    for module in (twin.model.layers[0].self_attn.o_proj, twin.model.layers[0].mlp.down_proj):
        module.forward = functools.partial(sum_of_two_ranks, module.weight)
    assert_like_its_twin(first, twin, modules, "fp8")


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("qwen3", {"quant_algo": "NVFP4"}), ("qwen3_moe", {"quant_method": "fp8", "weight_block_size": [128, 128]})],
)
def test_quantised_layers_share_their_code(tmp_path, kind, settings):
    def blueprint(layers):
        make_config(kind, hidden_size=256, intermediate_size=256, num_hidden_layers=layers).save_pretrained(tmp_path)
        edit_json(tmp_path / "config.json", quantization_config=settings)
        model = expected_architecture(tmp_path, read_config(tmp_path).architecture)
        assert len(model.packings) == 4 * layers
        return make_blueprint(step_graph(model, Capacity()), etc.schedulers.resolve("static"), 0)

    few, many = blueprint(3), blueprint(6)
    assert (len(many.shared.bodies), len(many.shared.wirings)) == (len(few.shared.bodies), len(few.shared.wirings))
    if kind == "qwen3":
        assert many.workspace_bytes == few.workspace_bytes
