"""What can be compared, by name, and why one cannot run here."""

from __future__ import annotations

import functools
import importlib.util
import inspect
from typing import Any

import torch

from benchmarks.moe import triton_moe
from benchmarks.moe.adapters import Call, Prepare
from benchmarks.moe.blocks import Block
from benchmarks.moe.peers import PEERS
from benchmarks.moe.workload import Sizes, format_of, unrounded
from etc_cute.models import MoELayer
from etc_cute.models.reference import TOLERANCE, ReferenceMoE

OURS, TRITON = "etc-cute", "triton"
_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(MoELayer).parameters.items()}
DEFAULT_SCHEDULER = _DEFAULTS["scheduler"]
SCHEDULERS = {OURS: DEFAULT_SCHEDULER} | {f"{OURS}/{name}": name for name in ("static", "dynamic", "hybrid", "unfused")}
NAMES = (*SCHEDULERS, TRITON, *PEERS)
ALIASES = {f"{OURS}/{DEFAULT_SCHEDULER}": OURS}
TMA_ALIGNMENT = 16
# Twice what rounding the activations moves the output by. A wrong layout or scale moves it by 0.4 or more.
OTHER_ROUNDING_LIMITS = {"fp8": 0.1, "fp8-channel": 0.1, "mxfp4": 0.1, "nvfp4": 0.3}


def why_missing(name: str, on_gpu: bool, format: str, sizes: Sizes) -> str | None:
    if name in SCHEDULERS:
        return None
    if format not in (triton_moe.FORMATS if name == TRITON else PEERS[name].adapters):
        return f"is not set up for {format}"
    if name == TRITON:
        aligned = format == "bf16" or sizes.hidden % TMA_ALIGNMENT == sizes.intermediate % TMA_ALIGNMENT == 0
        return None if aligned else f"needs widths that are multiples of {TMA_ALIGNMENT} for {format}"
    reasons = [] if on_gpu else ["needs a GPU"]
    if importlib.util.find_spec(PEERS[name].package) is None:
        reasons.append(f"the package {PEERS[name].package} is not installed")
    return "; ".join(reasons) or None


def reference_for(name: str, layer: ReferenceMoE) -> tuple[ReferenceMoE, float]:
    """And the most error allowed. Others choose the activations' scales in their own ways."""
    if name in SCHEDULERS or format_of(layer) == "bf16":
        return layer, TOLERANCE
    return unrounded(layer), OTHER_ROUNDING_LIMITS[format_of(layer)]


def our_layer(name: str, layer: ReferenceMoE, most_tokens: int, **options: Any) -> MoELayer:
    """A short sweep gets the same kernel as the whole one."""
    max_tokens = max(most_tokens, _DEFAULTS["max_tokens"])
    weights = layer.router, layer.gate_up, layer.down
    options |= layer.options() if isinstance(layer, Block) else {}
    return MoELayer(*weights, layer.top_k, max_tokens=max_tokens, scheduler=SCHEDULERS[name], **options)


def load_on_gpu(name: str, layer: ReferenceMoE, most_tokens: int) -> Prepare:
    if name in PEERS:
        return PEERS[name].adapters[format_of(layer)](layer)
    if name == TRITON:
        return lambda x: triton_moe.plan(layer, x).on_gpu
    ours = our_layer(name, layer, most_tokens, device=layer.router.device)

    def prepare(x: torch.Tensor) -> Call:
        return functools.partial(ours, x)

    return prepare
