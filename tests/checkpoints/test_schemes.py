"""Quantisation that the kernels do not compute is refused by name, and so are tensors that do not fit their scheme."""

import json
import logging

import pytest
import torch
from compressed_tensors.quantization import QuantizationConfig, preset_name_to_scheme
from compressed_tensors.quantization.quant_scheme import PRESET_SCHEMES

import etc_cute as etc
from etc_cute.checkpoints.checkpoint import expected_architecture
from etc_cute.checkpoints.config import read_config
from etc_cute.models import Decoder
from tests.quantized_models import edit_tensors, save_quantized
from tests.small_models import edit_json, make_config, read_weights

EXPERTS, UP = "model.layers.1.mlp.experts", "model.layers.0.mlp.up_proj"
FOLLOWED = {"FP8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4", "MXFP4", "MXFP4XFP8"}


def compressed(preset="FP8", weights=None, group=None, **changes):
    scheme = json.loads(preset_name_to_scheme(preset, ["Linear"]).model_dump_json()) | (group or {})
    scheme |= {"weights": scheme["weights"] | weights} if weights else {}
    return {"quant_method": "compressed-tensors", "config_groups": {"group_0": scheme}, **changes}


@pytest.fixture
def expected(tmp_path):
    """The packings that these settings imply, in a folder with no weights."""
    make_config("qwen3_moe", hidden_size=256, moe_intermediate_size=128).save_pretrained(tmp_path)

    def get(settings):
        edit_json(tmp_path / "config.json", quantization_config=settings)
        return dict(expected_architecture(tmp_path, read_config(tmp_path).architecture).packings)

    return get


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"quant_method": name}, f'quant_method is "{name}"') for name in ("gptq", "awq", "bitsandbytes", "quark")),
        ({"load_in_4bit": True}, "lacks quant_method"),
        ("fp8", "must be an object"),
        ({"quant_method": "fp8", "weight_block_size": [64, 64]}, r"weight_block_size is \[64, 64\]"),
        ({"quant_method": "fp8", "fmt": "e5m2"}, 'fmt is "e5m2"'),
        ({"quant_method": "fp8", "expert_dtype": "fp4"}, 'expert_dtype is "fp4"'),
        ({"quant_method": "fp8", "ignored_layers": "lm_head"}, "ignored_layers .* must be a list of strings"),
        *(
            ({"quant_method": "modelopt", "quant_algo": name}, f'quant_algo is "{name}"')
            for name in ("W4A16_NVFP4", "FP8_PB_WO", "W4A16_AWQ", "NVFP4_AWQ", "W4A8_NVFP4_FP8", "MXFP8")
        ),
        ({"quant_algo": "MIXED_PRECISION"}, "no quantized_layers"),
        ({"quant_algo": "MIXED_PRECISION", "quantized_layers": {UP: {"quant_algo": "W8A16"}}}, "up_proj: .*W8A16"),
        ({"quant_algo": "NVFP4", "group_size": 32}, "group_size is 32"),
        ({"quant_algo": "NVFP4", "kv_cache_quant_algo": "NVFP4"}, 'kv_cache_quant_algo is "NVFP4"'),
        (compressed(kv_cache_scheme={"num_bits": 8, "type": "float"}), "kv_cache_scheme is .* 16-bit KV cache"),
        (compressed(transform_config={"config_groups": {"R1": {}}}), "transform_config is"),
        (compressed(sparsity_config={"format": "sparse-24-bitmask"}), "sparse-24-bitmask"),
        (compressed(format="dense"), 'format is "dense"'),
        (compressed(weights={"symmetric": False}), "symmetric is false"),
        (compressed(weights={"actorder": "group"}), 'actorder is "group"'),
        (compressed(weights={"type": None}), 'lacks type, so it is "int"'),
        (compressed("FP8_BLOCK", weights={"block_structure": [64, 128]}), r"block_structure is \[64, 128\]"),
        (compressed("NVFP4", group={"input_activations": {"type": "float", "num_bits": 8}}), "num_bits is 8"),
        (compressed("NVFP4A16"), "input_activations is null, which keeps them in 16 bits"),
        (compressed(group={"output_activations": {"num_bits": 8}}), "output_activations is"),
        (compressed(group={"weights": None}), "weights is null"),
    ],
)
def test_another_scheme_is_refused_by_name_with_no_weights_at_hand(tmp_path, settings, message):
    make_config("llama").save_pretrained(tmp_path)
    edit_json(tmp_path / "config.json", quantization_config=settings)
    with pytest.raises(etc.ModelError, match=rf"config\.json.*{message}"):
        Decoder.from_pretrained(tmp_path, "sim")


@pytest.mark.parametrize("preset", sorted(PRESET_SCHEMES))
def test_each_preset_of_compressed_tensors_is_followed_or_refused(expected, preset):
    in_short = {"quant_method": "compressed-tensors", "config_groups": {preset: ["Linear"]}}
    if preset in FOLLOWED:
        assert len(packings := expected(in_short)) == 9 and packings == expected(compressed(preset))
        return
    for settings in (in_short, compressed(preset)):
        with pytest.raises(etc.ModelError, match="config_groups"):
            expected(settings)


def test_a_name_goes_before_a_pattern_and_a_pattern_before_a_class(expected):
    groups = {"FP8": ["Linear"], "NVFP4": ["re:.*mlp", "re:.*o_proj"], "MXFP4": ["model.layers.1.self_attn.o_proj"]}
    settings = json.loads(QuantizationConfig(config_groups=groups, ignore=["re:lm"]).model_dump_json())
    formats = {name: each.format for name, each in expected(settings | {"format": "mixed-precision"}).items()}
    assert [formats.get(name) for name in ("0.qkv", "0.out", "1.out", "1.down", "lm_head")] == [
        *("fp8", "nvfp4", "mxfp4", "nvfp4", None)
    ]
    with pytest.raises(etc.ModelError, match=r"config\.json.*'\(' is no valid pattern"):
        expected(compressed(ignore=["re:("]))


def test_modelopts_own_file_is_read_too(tmp_path):
    make_config("llama").save_pretrained(tmp_path)
    (tmp_path / "hf_quant_config.json").write_text('{"quantization": {"quant_algo": "W4A16_AWQ"}}')
    with pytest.raises(etc.ModelError, match=r'hf_quant_config\.json.*quant_algo is "W4A16_AWQ"'):
        read_config(tmp_path)


def test_modelopts_scales_for_an_fp8_cache_are_passed_over_with_a_warning(quantized, quantized_copy, caplog):
    folder = quantized_copy("modelopt FP8")
    edit_json(folder / "hf_quant_config.json", quantization={"quant_algo": "FP8", "kv_cache_quant_algo": "FP8"})
    edit_tensors(folder, {f"model.layers.0.self_attn.{n}_proj.{n}_scale": torch.tensor(2.0) for n in "kv"})
    with caplog.at_level(logging.WARNING):
        weights = read_weights(folder)
    assert ["keeps a 16-bit one" in message for message in caplog.messages] == [True]
    assert torch.equal(weights["0.qkv.factors"], read_weights(quantized("modelopt FP8")[0])["0.qkv.factors"])


@pytest.mark.parametrize(
    ("layout", "changes", "message"),
    [
        ("qwen fp8", {"weight_scale_inv": None}, "weight is quantised, but there is no .*weight_scale_inv"),
        ("qwen fp8", {"weight_scale_inv": torch.ones(4, 3)}, r"weight_scale_inv has shape \[4, 3\], not .*\[2, 2\]"),
        ("qwen fp8", {"weight_scale_inv": torch.ones(2, 2, dtype=torch.int32)}, "weight_scale_inv has dtype I32"),
        ("qwen fp8", {"weight_scale_inv": torch.full((2, 2), torch.nan)}, "gives a scale that is NaN or infinite"),
        ("qwen fp8", {"weight": lambda data: data.view(torch.float8_e5m2)}, "weight has dtype F8_E5M2"),
        ("qwen fp8", {"weight": lambda data: data.bfloat16()}, "has the tensor .*weight_scale_inv"),
        ("ct FP8_DYNAMIC", {"weight_scale": lambda scale: scale.T}, r"weight_scale has shape \[1, 256\]"),
        ("ct FP8", {"weight_zero_point": torch.ones(1)}, "has the tensor .*weight_zero_point"),
        ("ct NVFP4", {"weight_global_scale": torch.zeros(1)}, "gives a scale that is NaN or infinite"),
        ("ct NVFP4", {"weight_global_scale": None}, "is NVFP4, but there is no .*weight_global_scale"),
        ("ct NVFP4", {"weight_scale": lambda scale: scale.T}, "not one scale for each 16 columns"),
        ("modelopt NVFP4", {"pre_quant_scale": torch.ones(192)}, "has the tensor .*pre_quant_scale"),
        ("modelopt NVFP4", {"weight": torch.tensor(1, dtype=torch.uint8)}, "not that of a matrix"),
    ],
)
def test_tensors_that_do_not_fit_their_scheme_are_refused_by_every_reader(quantized_copy, layout, changes, message):
    folder = quantized_copy(layout)
    edit_tensors(folder, {f"{UP}.{name}": change for name, change in changes.items()})
    for read in (read_weights, lambda folder: etc.read_weight(folder, f"{UP}.weight")):
        with pytest.raises(etc.ModelError, match=message):
            read(folder)


@pytest.mark.parametrize(
    ("skip", "message"),
    [
        ("k_proj", "[qk]_proj.weight is fp8 and .*k_proj.weight is not quantised"),
        ("experts.2.", r"0.gate_proj.weight is fp8 and .*experts\.2\.gate_proj.weight is not quantised"),
        ("down_proj", "gate_proj.weight is fp8 and .*0.down_proj.weight is not quantised"),
    ],
)
def test_weights_that_run_together_must_have_one_format(tmp_path, skip, message):
    save_quantized(tmp_path, "qwen fp8", skip=("lm_head", skip))
    with pytest.raises(etc.ModelError, match=message):
        read_weights(tmp_path)


def test_a_quantised_router_or_fp8_with_no_settings_is_refused(quantized_copy):
    folder, router = quantized_copy("ct FP8"), "model.layers.1.mlp.gate.weight"
    edit_tensors(folder, {router: lambda weight: weight.to(torch.float8_e4m3fn), f"{router}_scale": torch.ones(1)})
    with pytest.raises(etc.ModelError, match=f"{router} is quantised, but etc-cute needs it in 16 bits"):
        read_weights(folder)
    edit_json(folder / "config.json", quantization_config=None)
    with pytest.raises(etc.ModelError, match="has dtype F8_E4M3"):
        read_weights(folder)


def test_the_readers_name_what_they_cannot_find(saved, quantized_copy):
    folder = quantized_copy("ct NVFP4")
    edit_tensors(folder, {f"{EXPERTS}.1.up_proj.weight_packed": None})
    for read, message in (
        (lambda: etc.read_experts(folder, EXPERTS), r"lacks the tensor .*experts\.1\.up_proj\.weight;"),
        (lambda: etc.read_experts(folder, "model.layers.1.mlp"), "lacks the tensor .*; it has .*mlp.experts.0"),
        (lambda: etc.read_experts(saved("qwen3_moe")[0], EXPERTS), "gate_proj.weight is not quantised"),
        (lambda: etc.read_experts(folder, 1), "a string, not int"),
        (lambda: etc.read_weight(folder, UP), "lacks the tensor .*up_proj; it has .*up_proj.input_global_scale"),
        (lambda: etc.read_weight("Qwen/Qwen3-0.6B-FP8", UP), "is not a folder"),
        (lambda: etc.read_weight(folder, UP, "gpu"), "cannot put weights on the device 'gpu'"),
    ):
        with pytest.raises(etc.Error, match=message):
            read()


def damaged(value):
    """Copies of a JSON value, in each of which one entry has another type."""
    yield from (None, True, 0, 2.5, "", "x", [], [[]], {}, {"x": []})
    if isinstance(value, dict):
        yield from (value | {name: each} for name in value for each in damaged(value[name]))


@pytest.mark.parametrize(
    "settings",
    [
        {"quant_method": "fp8", "weight_block_size": [128, 128], "scale_fmt": "float", "ignored_layers": ["lm_head"]},
        {
            "quant_algo": "MIXED_PRECISION",
            "ignore": [],
            "kv_cache_scheme": {},
            "quantized_layers": {UP: {"quant_algo": "FP8"}},
        },
        compressed("FP8_BLOCK", ignore=["lm_head"], sparsity_config={}, format="float-quantized"),
    ],
    ids=["fp8", "modelopt", "compressed-tensors"],
)
def test_an_entry_of_any_type_is_read_or_refused_with_the_files_name(expected, settings):
    refused = 0
    for each in damaged(settings):
        try:
            expected(each)
        except etc.ModelError as error:
            assert "config.json" in str(error)
            refused += 1
    assert refused > 20
