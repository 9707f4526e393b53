"""What a checkpoint's settings say of its quantisation. Any scheme that the kernels do not compute is refused here."""

from __future__ import annotations

import fnmatch
import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from etc_cute.checkpoints.settings import Settings, read_settings
from etc_cute.errors import ModelError
from etc_cute.graph.packed import Packing
from etc_cute.graph.quantized import BLOCKS

MODELOPT_CONFIG = "hf_quant_config.json"
FP8, MXFP4, COMPRESSED, MODELOPT = "fp8", "mxfp4", "compressed-tensors", "modelopt"
_BLOCK, _HEAD, _MOST = BLOCKS["fp8"], "lm_head", 2**31
# As the kernels round activations. A model that was made for more bits than these would lose accuracy unasked.
_ACTIVATION_BITS = {"fp8": 8, "nvfp4": 4, "mxfp4": 8}
_log = logging.getLogger(__name__)


class Scheme(NamedTuple):
    format: str
    # The rows and columns that share a floating-point scale, if there is one.
    block: tuple[int, int] | None = (_MOST, _MOST)

    def packing(self, rows: int, depth: int) -> Packing:
        return Packing(self.format, self.block and (-(-rows // self.block[0]), -(-depth // self.block[1])))


_BY_TENSOR, _BY_ROW, _BY_BLOCK = Scheme("fp8"), Scheme("fp8", (1, _MOST)), Scheme("fp8", (_BLOCK, _BLOCK))
_NVFP4, _MXFP4 = Scheme("nvfp4"), Scheme("mxfp4", None)
_ALGORITHMS = {
    "FP8": _BY_TENSOR,
    "FP8_PER_CHANNEL_PER_TOKEN": _BY_ROW,
    "NVFP4": _NVFP4,
    "MXFP4": _MXFP4,
    "W4A8_MXFP4_FP8": _MXFP4,
}
_PRESETS = {
    "FP8": _BY_TENSOR,
    "FP8_DYNAMIC": _BY_ROW,
    "FP8_BLOCK": _BY_BLOCK,
    "NVFP4": _NVFP4,
    "MXFP4": _MXFP4,
    "MXFP4XFP8": _MXFP4,
}
_COMPRESSORS = ("float-quantized", "naive-quantized", "nvfp4-pack-quantized", "mxfp4-pack-quantized")


class _Rule(NamedTuple):
    """The modules with one of these names, or whose name begins with a match of a pattern, have this scheme."""

    scheme: Scheme | None
    names: frozenset[str] = frozenset()
    patterns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Quantization:
    method: str
    settings: Settings
    # The first that matches counts.
    rules: tuple[_Rule, ...]

    def expected(self, module: str) -> Scheme | None:
        """For where the tensors are not at hand. They have the last word: some settings list no skipped modules."""
        try:
            for scheme, names, patterns in self.rules:
                if module in names or any(re.match(pattern, module) for pattern in patterns):
                    return scheme
        except re.error as error:
            raise ModelError(f"{self.settings.where}: {error.pattern!r:.200} is no valid pattern: {error}") from error
        return None

    def check_cache(self) -> None:
        settings = self.settings
        if self.method == COMPRESSED and settings.has("kv_cache_scheme"):
            # Transformers rounds the keys and values by it.
            settings.refuse("kv_cache_scheme", "but etc-cute keeps a 16-bit KV cache; set it to null to accept that")
        name = settings.spelling("kv_cache_quant_algo", "kv_cache_scheme")
        if self.method != MODELOPT or not (asked := settings.values.get(name)):
            return
        # These scales are there for an engine that keeps an FP8 cache. The weights do not depend on them.
        if asked != "FP8" and not (
            isinstance(asked, dict) and (asked.get("num_bits"), asked.get("type")) == (8, "float")
        ):
            settings.refuse(name, "but etc-cute keeps a 16-bit KV cache; set it to null to accept that")
        _log.warning("%s: %s allows an FP8 KV cache, but etc-cute keeps a 16-bit one", settings.where, name)


def read_quantization(folder: Path, config: Settings) -> Quantization | None:
    """``config`` is the folder's `config.json`, which goes before ModelOpt's own file."""
    name = config.spelling("quantization_config", "compression_config")
    if config.values.get(name):
        settings = config.section(name)
    elif os.path.isfile(folder / MODELOPT_CONFIG):
        settings = read_settings(folder / MODELOPT_CONFIG)
    else:
        return None
    is_modelopt = settings.has("quant_algo") or settings.has("quantization")
    method = settings.choice("quant_method", tuple(_READERS), MODELOPT if is_modelopt else None)
    if method == MODELOPT and settings.has("quantization"):
        settings = settings.section("quantization")
    return Quantization(method, settings, tuple(_READERS[method](settings)))


def _skipped(settings: Settings) -> _Rule:
    """Transformers takes an entry for a pattern that ends at a dot, and also for a name's ending."""
    entries = settings.strings(settings.spelling("modules_to_not_convert", "ignored_layers"))
    patterns = (each for entry in entries for each in (rf"(?:{entry})(?:(?<=\.)|\.|$)", f".*{re.escape(entry)}$"))
    return _Rule(None, frozenset({_HEAD}), tuple(patterns))


def _everything(scheme: Scheme) -> _Rule:
    return _Rule(scheme, patterns=("",))


def _read_fp8(settings: Settings) -> Iterator[_Rule]:
    settings.choice("fmt", ("e4m3",), "e4m3")
    settings.choice("expert_dtype", ("fp8",), "fp8")
    settings.choice("scale_fmt", ("float", "ue8m0"), "float")
    settings.choice("activation_scheme", ("dynamic", "static"), "dynamic")
    settings.choice("weight_block_size", ([_BLOCK, _BLOCK],), [_BLOCK, _BLOCK])
    yield _skipped(settings)
    yield _everything(_BY_BLOCK if settings.has("weight_block_size") else _BY_TENSOR)


def _read_mxfp4(settings: Settings) -> Iterator[_Rule]:
    yield _skipped(settings)
    yield _Rule(_MXFP4, patterns=(r".*\.experts\.",))


def _read_modelopt(settings: Settings) -> Iterator[_Rule]:
    # With no algorithm, only the cache was calibrated.
    if "quant_algo" in settings.values and not settings.has("quant_algo"):
        return
    entries = settings.strings(settings.spelling("exclude_modules", "ignore")) or (_HEAD,)
    yield _Rule(None, patterns=tuple(fnmatch.translate(entry + end) for entry in entries for end in ("", ".*")))
    if settings.choice("quant_algo", (*_ALGORITHMS, "MIXED_PRECISION")) in _ALGORITHMS:
        yield _everything(_algorithm(settings))
        return
    layers, modules = settings.section("quantized_layers"), dict[Scheme, list[str]]()
    if not layers.values:
        settings.refuse("quant_algo", "but no quantized_layers say which algorithms it mixes")
    for module in layers.values:
        modules.setdefault(_algorithm(layers.section(module)), []).append(module)
    for scheme, names in modules.items():
        yield _Rule(scheme, frozenset(names), tuple(re.escape(f"{n}.") for n in names if n.endswith(".experts")))


def _algorithm(settings: Settings) -> Scheme:
    scheme = _ALGORITHMS[settings.choice("quant_algo", tuple(_ALGORITHMS))]
    if scheme.format != "fp8":
        settings.choice("group_size", (BLOCKS[scheme.format],), BLOCKS[scheme.format])
    return scheme


def _read_compressed(settings: Settings) -> Iterator[_Rule]:
    if settings.values.get("transform_config"):
        settings.refuse("transform_config", "but etc-cute applies no transforms")
    if settings.values.get("moe_sparsity_config"):
        settings.refuse("moe_sparsity_config", "but etc-cute skips no experts")
    settings.section("sparsity_config").choice("format", ("dense",), "dense")
    groups, targets = settings.section("config_groups"), dict[str, Scheme]()
    for name, group in groups.values.items():
        if not isinstance(group, list):
            targets |= dict.fromkeys(groups.section(name).strings("targets"), _group_scheme(groups.section(name)))
        elif name.upper() in _PRESETS:
            targets |= dict.fromkeys(groups.strings(name), _PRESETS[name.upper()])
        else:
            raise ModelError(
                f"{groups.where} has the preset {name:.200}, but etc-cute implements only {', '.join(_PRESETS)}"
            )
    if targets:
        settings.choice("format", (*_COMPRESSORS, "mixed-precision"), "mixed-precision")
    yield _matching(None, settings.strings("ignore"))
    # In the library's order: names, then patterns, then classes.
    for scheme in dict.fromkeys(targets.values()):
        yield _Rule(scheme, frozenset(target for target, its in targets.items() if its == scheme))
    for target in sorted(targets, key=lambda target: (target == "Linear", target)):
        if (rule := _matching(targets[target], [target])).patterns:
            yield rule


def _matching(scheme: Scheme | None, entries: Iterable[str]) -> _Rule:
    names = frozenset("re:" if entry == "Linear" else entry for entry in entries)
    return _Rule(scheme, names, tuple(sorted(name.removeprefix("re:") for name in names if name.startswith("re:"))))


def _group_scheme(group: Settings) -> Scheme:
    if not group.has("weights"):
        group.refuse("weights", "but etc-cute quantises only the products with weights")
    scheme = _weights_scheme(group.section("weights"))
    if not group.has("input_activations"):
        group.refuse("input_activations", "which keeps them in 16 bits, but etc-cute's kernels quantise them too")
    inputs = group.section("input_activations")
    inputs.choice("type", ("float",), "int")
    inputs.choice("num_bits", tuple(range(4, _ACTIVATION_BITS[scheme.format] + 1, 4)), 8)
    if group.has("output_activations"):
        group.refuse("output_activations", "but etc-cute does not quantise a layer's results")
    group.choice("format", _COMPRESSORS, _COMPRESSORS[0])
    return scheme


def _weights_scheme(weights: Settings) -> Scheme:
    weights.choice("type", ("float",), "int")
    weights.choice("symmetric", (True,), True)
    weights.choice("dynamic", (False,), False)
    weights.choice("actorder", (False, "weight", "static"), False)
    if weights.choice("num_bits", (8, 4), 8) == 4:
        scheme = (
            _NVFP4 if weights.choice("group_size", (BLOCKS["nvfp4"], BLOCKS["mxfp4"])) == BLOCKS["nvfp4"] else _MXFP4
        )
        weights.choice("strategy", ("tensor_group" if scheme == _NVFP4 else "group",), "group")
        return scheme
    implied = {-1: "channel", _BLOCK: "group"}[weights.choice("group_size", (-1, _BLOCK), -1)]
    schemes = {"tensor": _BY_TENSOR, "channel": _BY_ROW, "block": _BY_BLOCK, "group": Scheme("fp8", (1, _BLOCK))}
    strategy = weights.choice("strategy", tuple(schemes), implied if weights.has("group_size") else "tensor")
    if strategy == "block":
        weights.choice("block_structure", ([_BLOCK, _BLOCK], f"{_BLOCK}x{_BLOCK}"))
    return schemes[strategy]


_READERS = {FP8: _read_fp8, COMPRESSED: _read_compressed, MODELOPT: _read_modelopt, MXFP4: _read_mxfp4}
