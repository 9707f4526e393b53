"""Small checkpoints that compressed-tensors and Transformers quantise, and what those libraries dequantise them to."""

import json
import types

import torch
import transformers
from compressed_tensors import quantization as ct
from compressed_tensors.compressors import ModelCompressor
from compressed_tensors.compressors.mx_utils import decompress_mx_scale
from compressed_tensors.compressors.nvfp4.helpers import unpack_fp4_from_uint8
from compressed_tensors.quantization.lifecycle.forward import dequantize
from compressed_tensors.quantization.utils import calculate_qparams, generate_gparam
from safetensors.torch import load_file, save_file
from torch.nn import functional
from transformers.integrations.finegrained_fp8 import Fp8Dequantize, Fp8Quantize
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

from tests.small_models import edit_json, save_model

# V and each expert's up projection start inside a block of 128 rows, and the dense one on a block. K fills no block.
MIXED = {
    "hidden_size": 192,
    "intermediate_size": 256,
    "moe_intermediate_size": 160,
    "num_experts": 3,
    "mlp_only_layers": [0],
}
FORMATS = {
    "qwen fp8": "fp8",
    "qwen fp8 ue8m0": "fp8",
    "ct FP8_BLOCK": "fp8",
    "ct FP8_DYNAMIC": "fp8",
    "ct FP8": "fp8",
    "modelopt FP8": "fp8",
    "ct NVFP4": "nvfp4",
    "modelopt NVFP4": "nvfp4",
    "ct MXFP4": "mxfp4",
    "gpt-oss": "mxfp4",
}


def save_quantized(folder, layout, kind="qwen3_moe", changes=MIXED, skip=("lm_head",)):
    """Gives the dequantised twin in fp32, and the quantised modules: those whose names have none of ``skip``."""
    model = save_model(folder, kind, changes=changes)
    tensors = load_file(folder / "model.safetensors")
    linears = [name.removesuffix(".weight") for name in tensors if name.endswith(("_proj.weight", "lm_head.weight"))]
    chosen = [name for name in linears if not any(each in name for each in skip)]
    chosen = [name for name in chosen if layout != "gpt-oss" or ".experts." in name]
    weights = {name: _vary(tensors.pop(f"{name}.weight"), number) for number, name in enumerate(chosen)}
    library, _, scheme = layout.partition(" ")
    stored, values = _WRITERS[library](folder, scheme, weights, [name for name in linears if name not in chosen])
    save_file(tensors | {name: each.contiguous() for name, each in stored.items()}, folder / "model.safetensors")
    for name, value in values.items():
        weight_of(model, name).copy_(value)
    return model, chosen


def weight_of(model, module):
    """As a view, by the name that the module has in a checkpoint with separate experts."""
    owner, is_expert, rest = module.partition(".experts.")
    if not is_expert:
        return model.get_submodule(module).weight
    experts, (number, projection) = model.get_submodule(f"{owner}.experts"), rest.split(".")
    if projection == "down_proj":
        return experts.down_proj[int(number)]
    return experts.gate_up_proj[int(number)].chunk(2)[projection == "up_proj"]


def _vary(weight, number):
    """Neighbouring matrices, and neighbouring blocks of each, get clearly different scales."""
    rows, columns = (torch.arange(size) // 128 for size in weight.shape)
    return (weight * 1.7 ** ((number + rows[:, None] + 2 * columns) % 3 - 1.3)).bfloat16()


def _write_qwen(folder, scheme, weights, skipped):
    config = transformers.FineGrainedFP8Config(
        modules_to_not_convert=skipped, scale_fmt="ue8m0" if "ue8m0" in scheme else "float"
    )
    quantizer, stored, values = types.SimpleNamespace(quantization_config=config), {}, {}
    for name, weight in weights.items():
        # Transformers' helpers take only whole blocks.
        rows, depth = weight.shape
        padded = functional.pad(weight, (0, -depth % 128, 0, -rows % 128))
        data, scale = Fp8Quantize(quantizer).convert({f"{name}.weight": [padded]}).values()
        stored |= {f"{name}.weight": data[:rows, :depth], f"{name}.weight_scale_inv": scale}
        (value,) = Fp8Dequantize(quantizer).convert({"weight": [data], "weight_scale_inv": [scale.float()]}).values()
        values[name] = value[:rows, :depth]
    edit_json(folder / "config.json", quantization_config=config.to_dict())
    return stored, values


def _write_compressed(folder, scheme, weights, skipped):
    """The library quantises `Linear` modules, which Transformers' fused experts are not. So it gets a stand-in."""
    root = torch.nn.Module()
    for name, weight in (weights | dict.fromkeys(skipped, torch.ones(1, 1))).items():
        *path, last = name.split(".")
        owner = root
        for step in path:
            if not hasattr(owner, step):
                owner.add_module(step, torch.nn.Module())
            owner = getattr(owner, step)
        owner.add_module(last, linear := torch.nn.Linear(*weight.shape[::-1], bias=False, dtype=torch.bfloat16))
        linear.weight.data.copy_(weight)
    config = ct.QuantizationConfig(config_groups={scheme: ["Linear"]}, ignore=skipped)
    ct.apply_quantization_config(root, config)
    args = config.config_groups[scheme].weights
    for name in weights:
        _calibrate(root.get_submodule(name), args)
    compressor = ModelCompressor.from_pretrained_model(root)
    compressor.compress_model(root)
    compressor.update_config(str(folder))
    stored = {name: value for name, value in root.state_dict().items() if name.rpartition(".")[0] in weights}
    return stored, {name: _decompress(root.get_submodule(name), args) for name in weights}


def _calibrate(linear, args):
    weight = linear.weight.data
    height, width = args.block_structure or (len(weight) if args.strategy == "tensor" else 1, args.group_size)
    width = width or weight.shape[1]
    padded = functional.pad(weight, (0, -weight.shape[1] % width, 0, -len(weight) % height))
    blocks = padded.view(-1, height, padded.shape[1] // width, width)
    global_scale = generate_gparam(weight.min(), weight.max()) if args.strategy == "tensor_group" else None
    scale, _ = calculate_qparams(blocks.amin((1, 3)), blocks.amax((1, 3)), args, global_scale)
    for name, parameter in linear.named_parameters():
        if name.endswith("scale"):
            value = {"weight_scale": scale, "weight_global_scale": global_scale}.get(name, torch.tensor(3.0))
            parameter.data.copy_(value.reshape(parameter.shape))


def _decompress(linear, args):
    """As the library's compressors do it, but in fp32."""
    scale = linear.weight_scale
    if args.num_bits == 8:
        return dequantize(linear.weight, scale.float(), args=args, dtype=torch.float32)
    rows, pairs = linear.weight_packed.shape
    values = unpack_fp4_from_uint8(linear.weight_packed, rows, 2 * pairs, dtype=torch.float32)
    scale = (decompress_mx_scale(scale) if scale.dtype == torch.uint8 else scale).float()
    return dequantize(values, scale, args=args, global_scale=getattr(linear, "weight_global_scale", None))


def _write_modelopt(folder, scheme, weights, skipped):
    """The tensors of compressed-tensors as ModelOpt names them, with the settings where its older releases put them."""
    compressed, values = _write_compressed(folder, scheme, weights, skipped)
    stored = {}
    for name, value in compressed.items():
        value = value.float().reshape(()) if value.numel() == 1 else value
        new = name.replace("_packed", "").replace("weight_global_scale", "weight_scale_2").replace("_global", "")
        stored[new] = 1 / value if "global" in name else value
    edit_json(folder / "config.json", quantization_config=None)
    settings = {
        "quant_algo": scheme,
        "kv_cache_quant_algo": None,
        "exclude_modules": [f"{n}*" for n in [*skipped, "model.embed_tokens"]],
    }
    settings |= {"group_size": 16} if scheme == "NVFP4" else {}
    (folder / "hf_quant_config.json").write_text(
        json.dumps({"producer": {"name": "modelopt"}, "quantization": settings})
    )
    return stored, values


def _write_gpt_oss(folder, _, weights, skipped):
    """Transformers writes this layout only on a GPU, so the bits are those of compressed-tensors."""
    compressed, _ = _write_compressed(folder, "MXFP4", weights, skipped)
    stored, values = {}, {}
    for module in {name.rsplit(".", 2)[0] for name in weights}:
        experts = range(sum(name.startswith(module) for name in weights) // 3)
        for fused, projections in (("gate_up_proj", ("gate_proj", "up_proj")), ("down_proj", ("down_proj",))):
            blocks, scales = (
                torch.stack(
                    [torch.stack([compressed[f"{module}.{n}.{p}.{part}"] for p in projections], 1) for n in experts]
                ).flatten(1, 2)
                for part in ("weight_packed", "weight_scale")
            )
            blocks = blocks.unflatten(-1, (-1, 16))
            stored |= {f"{module}.{fused}_blocks": blocks, f"{module}.{fused}_scales": scales}
            for number, matrix in enumerate(convert_moe_packed_tensors(blocks, scales, dtype=torch.float32)):
                values |= {f"{module}.{number}.{p}": matrix.T[i :: len(projections)] for i, p in enumerate(projections)}
    config = transformers.Mxfp4Config([name for name in skipped if ".experts." in name] + ["model.layers.*.self_attn"])
    edit_json(folder / "config.json", quantization_config=config.to_dict())
    return stored, values


_WRITERS = {"qwen": _write_qwen, "ct": _write_compressed, "modelopt": _write_modelopt, "gpt-oss": _write_gpt_oss}


def edit_tensors(folder, changes):
    """A change to None removes the tensor, and a function maps it."""
    tensors = {name: value.clone() for name, value in load_file(folder / "model.safetensors").items()}
    tensors |= {name: change(tensors[name]) if callable(change) else change for name, change in changes.items()}
    save_file(
        {n: value.contiguous() for n, value in tensors.items() if value is not None}, folder / "model.safetensors"
    )
