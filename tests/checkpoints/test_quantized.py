"""Quantised checkpoints load to what the library that wrote them dequantises."""

import dataclasses
import shutil

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

import etc_cute as etc
from etc_cute.checkpoints import checkpoint
from etc_cute.checkpoints.checkpoint import Checkpoint, expected_architecture
from etc_cute.checkpoints.config import read_config
from etc_cute.graph.packed import Packing, pack
from etc_cute.models.reference import relative_error
from tests.checkpoints.memory import peak_while_loading
from tests.quantized_models import FORMATS, MIXED, edit_tensors, save_quantized, weight_of
from tests.small_models import ambient_torch, edit_json, make_config, make_model, read_weights
from tests.test_docs import ROOT, python_blocks

EXPERTS = "model.layers.1.mlp.experts"
CPU = torch.device("cpu")


def assert_same(weight, wanted):
    """But for the order of two products, and the reciprocal of a scale that divides."""
    torch.testing.assert_close(weight.dequantize(), wanted, rtol=3e-7, atol=0)


def open_checkpoint(folder, rank=0, ranks=1):
    return Checkpoint(folder, read_config(folder).architecture, rank, ranks)


def settings_alone(folder, target):
    return shutil.copytree(folder, target / "settings", ignore=shutil.ignore_patterns("*.safetensors"))


def assert_loads_like_its_twin(folder, twin, tmp_path, monkeypatch, ranks=1):
    """Each rank's weights, as they go into `pack`, against that rank's of the twin in a plain fp32 checkpoint."""
    twin.save_pretrained(tmp_path / "twin")
    plain = read_config(tmp_path / "twin").architecture
    seen, packings = [], set()
    monkeypatch.setattr(checkpoint, "pack", lambda weight, halves: seen.append(weight) or pack(weight, halves))
    for rank in range(ranks):
        wanted = Checkpoint(tmp_path / "twin", dataclasses.replace(plain, dtype=torch.float32), rank, ranks).load(CPU)
        stored = open_checkpoint(folder, rank, ranks)
        seen.clear()
        loaded = stored.load(CPU)
        for (name, packing), weight in zip(stored.architecture.packings, seen, strict=True):
            assert Packing.of(weight) == packing
            assert_same(weight, wanted.pop(name))
        assert all(torch.equal(loaded[name], value.bfloat16()) for name, value in wanted.items())
        assert stored.bytes == sum(tensor.nbytes for tensor in loaded.values())
        packings.add(stored.architecture.packings)
    (packings,) = packings
    config = settings_alone(folder, tmp_path)
    assert expected_architecture(config, read_config(config).architecture, ranks).packings == packings
    return dict(packings)


@pytest.mark.parametrize("layout", FORMATS)
def test_the_decoders_weights_are_those_that_the_library_dequantises(quantized, layout, tmp_path, monkeypatch):
    folder, twin, _ = quantized(layout)
    packings = assert_loads_like_its_twin(folder, twin, tmp_path, monkeypatch)
    assert {packing.format for packing in packings.values()} == {FORMATS[layout]}
    assert len(packings) == (2 if layout == "gpt-oss" else 8)


@pytest.mark.parametrize(
    ("layout", "factors"),
    [
        (
            "qwen fp8",
            {"0.qkv": (256, 2), "0.out": (2, 1), "0.gate_up": (4, 2), "1.gate_up": (320, 2), "1.down": (2, 2)},
        ),
        ("ct FP8", {"0.qkv": (256, 1), "0.out": (1, 1), "1.gate_up": (320, 1), "1.down": (1, 1)}),
        ("modelopt NVFP4", {"0.qkv": (256, 1), "0.out": (1, 1), "1.gate_up": (320, 1), "1.down": (1, 1)}),
    ],
)
def test_scales_go_by_rows_only_where_stacking_needs_it(quantized, layout, factors):
    packings = dict(open_checkpoint(quantized(layout)[0]).architecture.packings)
    assert {name: packings[name].factors for name in factors} == factors


@pytest.mark.parametrize("layout", ["qwen fp8", "ct FP8_DYNAMIC", "modelopt FP8", "ct NVFP4", "gpt-oss"])
@pytest.mark.parametrize("ranks", [2, 4])
def test_each_rank_gets_its_slice_with_its_scales(tmp_path, monkeypatch, layout, ranks):
    changes = MIXED | {"num_attention_heads": 4, "num_key_value_heads": 2, "intermediate_size": 512}
    twin, _ = save_quantized(tmp_path / "model", layout, changes=changes | {"moe_intermediate_size": 256})
    assert_loads_like_its_twin(tmp_path / "model", twin, tmp_path, monkeypatch, ranks)


@pytest.mark.parametrize(("layout", "block"), [("qwen fp8", 128), ("ct MXFP4", 32)])
def test_a_slice_that_cuts_a_block_is_refused_with_or_without_the_weights(quantized, tmp_path, layout, block):
    folder = quantized(layout)[0]
    for each in (folder, settings_alone(folder, tmp_path)):
        with pytest.raises(etc.ArgumentError, match=f"0.down_proj.weight has a scale for each {block} of its 160 col"):
            checkpoint.fetch_checkpoint(each, each, read_config(each).architecture, ranks=2)


@pytest.mark.parametrize("layout", ["qwen fp8", "ct FP8_DYNAMIC", "modelopt NVFP4"])
def test_skipped_modules_stay_as_they_are(tmp_path, monkeypatch, layout):
    skip = ("layers.0.self_attn", "layers.0.mlp.down_proj", *(["lm_head"] if layout == "qwen fp8" else []))
    twin, _ = save_quantized(tmp_path / "model", layout, skip=skip)
    packings = assert_loads_like_its_twin(tmp_path / "model", twin, tmp_path, monkeypatch)
    assert packings.keys() - {"lm_head"} == {"0.gate_up", "1.qkv", "1.out", "1.gate_up", "1.down"}
    assert ("lm_head" in packings) == ("lm_head" not in skip)


def test_the_tensors_say_what_is_quantised_where_the_settings_do_not(tmp_path):
    save_quantized(tmp_path, "qwen fp8", skip=("lm_head", "self_attn"))
    before = open_checkpoint(tmp_path).architecture
    edit_json(tmp_path / "config.json", quantization_config={"quant_method": "fp8"})
    assert expected_architecture(tmp_path, read_config(tmp_path).architecture) == before
    assert [name for name, _ in before.packings] == ["0.gate_up", "0.down", "1.gate_up", "1.down"]


@pytest.mark.parametrize("layout", FORMATS)
def test_one_layers_experts_are_those_that_the_library_dequantises(quantized, layout):
    folder, twin, _ = quantized(layout)
    with ambient_torch():
        experts = etc.read_experts(folder, EXPERTS)
    assert_same(experts.gate_up, twin.get_submodule(EXPERTS).gate_up_proj)
    assert_same(experts.down, twin.get_submodule(EXPERTS).down_proj)
    assert (experts.gate_up.format, experts.gate_up_bias, experts.down_bias) == (FORMATS[layout], None, None)


@pytest.mark.parametrize("layout", [layout for layout in FORMATS if layout != "gpt-oss"])
def test_one_weight_comes_as_it_is_stored(quantized, layout):
    folder, twin, modules = quantized(layout)
    for module in modules[:3] + modules[-3:]:
        assert_same(etc.read_weight(folder, f"{module}.weight"), weight_of(twin, module))
    assert torch.equal(etc.read_weight(folder, "lm_head.weight", "sim"), twin.lm_head.weight.bfloat16())


def save_gpt_oss_experts(folder, module):
    """Gives Transformers' module with their dequantised values."""
    config = transformers.GptOssConfig(hidden_size=96, intermediate_size=64, num_local_experts=3)
    config._experts_implementation = "eager"
    block, tensors = transformers.models.gpt_oss.modeling_gpt_oss.GptOssExperts(config).requires_grad_(False), {}
    for name, rows, depth in (("gate_up_proj", 128, 96), ("down_proj", 96, 64)):
        blocks = torch.randint(256, (3, rows, depth // 32, 16), dtype=torch.uint8)
        scales = torch.randint(121, 125, blocks.shape[:-1], dtype=torch.uint8)
        getattr(block, name).copy_(convert_moe_packed_tensors(blocks, scales, dtype=torch.float32))
        tensors |= {f"{name}_blocks": blocks, f"{name}_scales": scales}
        tensors[f"{name}_bias"] = getattr(block, f"{name}_bias").normal_()
    config.quantization_config = transformers.Mxfp4Config().to_dict()
    config.save_pretrained(folder)
    save_file({f"{module}.{name}": value for name, value in tensors.items()}, folder / "model.safetensors")
    return block


def test_gpt_oss_experts_compute_what_transformers_does_with_their_files(tmp_path):
    block = save_gpt_oss_experts(tmp_path, EXPERTS)
    experts, x = etc.read_experts(tmp_path, EXPERTS), torch.randn(3, 96)
    gate, up = (torch.einsum("enk,ek->en", experts.gate_up.dequantize(), x) + experts.gate_up_bias).chunk(2, 1)
    gate, up = gate.clamp(max=7), up.clamp(-7, 7)
    y = torch.einsum("enk,ek->en", experts.down.dequantize(), (up + 1) * gate * (1.702 * gate).sigmoid())
    wanted = block(x, torch.arange(3)[:, None], torch.ones(3, 1))
    torch.testing.assert_close(y + experts.down_bias, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_the_manuals_example_runs_gpt_oss_experts(tmp_path, device):
    block, router = save_gpt_oss_experts(tmp_path, "model.layers.0.mlp.experts"), torch.randn(3, 96)
    edit_tensors(tmp_path, {"model.layers.0.mlp.router.weight": router})
    x = torch.randn(5, 96).bfloat16()
    weights, ids = (x.float() @ router.T).softmax(1).topk(2)
    inputs = {"x": x, "topk_weights": weights, "topk_ids": ids}
    names = {name: value.to(device.memory) for name, value in inputs.items()} | {
        "folder": tmp_path,
        "device": device.name,
    }
    (source,) = python_blocks((ROOT / "docs/checkpoints.md").read_text())
    exec(source, names)
    # Transformers does not round the activations.
    assert relative_error(names["y"].cpu(), block(x.float(), ids, weights)) < 0.06
    assert torch.equal(names["router"].cpu(), router)


def test_experts_may_have_mixtrals_names_and_biases(quantized, quantized_copy):
    folder, names = quantized_copy("qwen fp8"), {"gate_proj": "w1", "up_proj": "w3", "down_proj": "w2"}
    tensors, biases = load_file(folder / "model.safetensors"), torch.randn(3, 2, 160)
    for old, new in names.items():
        tensors = {name.replace(old, new): value.clone() for name, value in tensors.items()}
    tensors |= {
        f"{EXPERTS}.{n}.{w}.bias": biases[n, half].clone() for n in range(3) for half, w in enumerate(("w1", "w3"))
    }
    save_file(tensors, folder / "model.safetensors")
    experts = etc.read_experts(folder, EXPERTS)
    assert_same(experts.gate_up, quantized("qwen fp8")[1].get_submodule(EXPERTS).gate_up_proj)
    assert torch.equal(experts.gate_up_bias, biases.flatten(1)) and experts.down_bias is None


def fuse_experts(folder):
    """As Transformers holds FP8 experts, and saves them with `save_original_format=False`."""
    tensors, changes = load_file(folder / "model.safetensors"), {}
    for fused, parts in (("gate_up_proj", ("gate_proj", "up_proj")), ("down_proj", ("down_proj",))):
        for ending in ("", "_scale_inv"):
            names = [[f"{EXPERTS}.{n}.{part}.weight{ending}" for part in parts] for n in range(3)]
            changes[f"{EXPERTS}.{fused}{ending}"] = torch.stack([torch.cat([tensors[n] for n in own]) for own in names])
            changes |= {name: None for own in names for name in own}
    edit_tensors(folder, changes)


def test_fused_fp8_experts_load_unless_their_blocks_are_ambiguous(tmp_path, monkeypatch):
    twin, _ = save_quantized(tmp_path / "whole", "qwen fp8", changes=MIXED | {"moe_intermediate_size": 256})
    fuse_experts(tmp_path / "whole")
    assert_same(etc.read_experts(tmp_path / "whole", EXPERTS).gate_up, twin.get_submodule(EXPERTS).gate_up_proj)
    assert_loads_like_its_twin(tmp_path / "whole", twin, tmp_path, monkeypatch, ranks=2)
    # Two blocks for each half of 200 rows, and four for all 400.
    save_quantized(tmp_path / "partial", "qwen fp8", changes=MIXED | {"moe_intermediate_size": 200})
    fuse_experts(tmp_path / "partial")
    with pytest.raises(etc.ModelError, match="gate_up_proj_scale_inv does not say whether its blocks"):
        read_weights(tmp_path / "partial")


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float16, torch.float32])
def test_a_power_of_two_is_the_same_scale_in_any_dtype(quantized, quantized_copy, dtype):
    folder, module = quantized_copy("qwen fp8 ue8m0"), "model.layers.0.mlp.up_proj"
    change = (lambda scale: scale.view(dtype)) if dtype == torch.uint8 else (lambda scale: scale.float().to(dtype))
    edit_tensors(folder, {f"{module}.weight_scale_inv": change})
    assert_same(etc.read_weight(folder, f"{module}.weight"), weight_of(quantized("qwen fp8 ue8m0")[1], module))


def test_loading_holds_no_second_copy_and_no_dequantised_one(tmp_path):
    make_config("llama", hidden_size=768, head_dim=64, intermediate_size=8192, num_hidden_layers=16).save_pretrained(
        tmp_path
    )
    edit_json(tmp_path / "config.json", quantization_config={"quant_algo": "NVFP4"})
    tensors = {}
    for name, shape in checkpoint._stored_shapes(read_config(tmp_path).architecture, ()).items():
        if "_proj" not in name:
            tensors[name] = torch.ones(shape, dtype=torch.bfloat16)
            continue
        tensors[name] = torch.ones(shape[0], shape[1] // 2, dtype=torch.uint8)
        tensors[f"{name}_scale"] = torch.ones(shape[0], shape[1] // 16, dtype=torch.float8_e4m3fn)
        tensors[f"{name}_scale_2"] = torch.tensor(1.0)
    save_file(tensors, tmp_path / "model.safetensors")
    assert 0.8 < peak_while_loading(tmp_path) / (tmp_path / "model.safetensors").stat().st_size < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe", ["FP8_DEFAULT", "FP8_PER_CHANNEL_PER_TOKEN", "NVFP4_DEFAULT", "MXFP4_DEFAULT", "W4A8_MXFP4_FP8", "mixed"]
)
@pytest.mark.filterwarnings("ignore")
def test_what_modelopt_exports_loads_to_what_it_dequantises(tmp_path, monkeypatch, recipe):
    mtq = pytest.importorskip("modelopt.torch.quantization")
    from modelopt.torch.export import export_hf_checkpoint
    from modelopt.torch.quantization.qtensor import MXFP4QTensor, NVFP4QTensor

    config, folder = make_config("qwen3_moe", **MIXED, architectures=["Qwen3MoeForCausalLM"]), tmp_path / "model"
    model, settings = make_model(config).bfloat16(), getattr(mtq, f"{recipe.replace('mixed', 'NVFP4_DEFAULT')}_CFG")
    if recipe == "mixed":
        in_fp8 = [{"quantizer_name": f"*_attn*{n}_quantizer", "cfg": {"num_bits": (4, 3)}} for n in ("weight", "input")]
        settings = settings | {"quant_cfg": settings["quant_cfg"] + in_fp8}
    mtq.quantize(model, settings, lambda model: model(torch.arange(32)[None]))
    export_hf_checkpoint(model, export_dir=folder)

    twin, tensors = make_model(make_config("qwen3_moe", **MIXED)), load_file(folder / "model.safetensors")
    for module in (name.removesuffix(".weight_scale") for name in tensors if name.endswith(".weight_scale")):
        target, (data, scale) = weight_of(twin, module), (tensors[f"{module}.weight{end}"] for end in ("", "_scale"))
        if data.dtype == torch.float8_e4m3fn:
            value = data.float() * scale.view(-1, 1)
        else:
            kind, size = (MXFP4QTensor, 32) if scale.dtype == torch.uint8 else (NVFP4QTensor, 16)
            scales = {"scale": scale.view(-1, 1) if size == 32 else scale, "block_sizes": {-1: size}}
            scales["double_scale"] = tensors.get(f"{module}.weight_scale_2")
            value = kind(target.shape, torch.float32, data).dequantize(torch.float32, **scales)
        assert (value - target).norm() < 0.15 * target.norm()
        target.copy_(value)
    packings = assert_loads_like_its_twin(folder, twin, tmp_path, monkeypatch)
    assert (len(packings), len({each.format for each in packings.values()})) == (8, 1 + (recipe == "mixed"))
    edit_json(folder / "config.json", quantization_config=None)
    assert assert_loads_like_its_twin(folder, twin, tmp_path / "older", monkeypatch) == packings
