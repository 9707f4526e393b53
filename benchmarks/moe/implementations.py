"""What can be compared, by name, and why one cannot run here."""

from __future__ import annotations

import functools
import importlib.util
import inspect
from typing import Any

import torch

from benchmarks.moe import triton_moe
from benchmarks.moe.peers import PEERS, Call, Prepare
from etc_cute.models import MoELayer
from etc_cute.models.reference import ReferenceMoE

OURS, TRITON = "etc-cute", "triton"
_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(MoELayer).parameters.items()}
DEFAULT_SCHEDULER = _DEFAULTS["scheduler"]
SCHEDULERS = {OURS: DEFAULT_SCHEDULER} | {f"{OURS}/{name}": name for name in ("static", "dynamic", "hybrid", "unfused")}
NAMES = (*SCHEDULERS, TRITON, *PEERS)
ALIASES = {f"{OURS}/{DEFAULT_SCHEDULER}": OURS}


def why_missing(name: str, on_gpu: bool) -> str | None:
    if name not in PEERS:
        return None
    reasons = [] if on_gpu else ["needs a GPU"]
    if importlib.util.find_spec(PEERS[name].package) is None:
        reasons.append(f"the package {PEERS[name].package} is not installed")
    return "; ".join(reasons) or None


def our_layer(name: str, layer: ReferenceMoE, most_tokens: int, **options: Any) -> MoELayer:
    """A short sweep gets the same kernel as the whole one."""
    max_tokens = max(most_tokens, _DEFAULTS["max_tokens"])
    weights = layer.router, layer.gate_up, layer.down
    return MoELayer(*weights, layer.top_k, max_tokens=max_tokens, scheduler=SCHEDULERS[name], **options)


def load_on_gpu(name: str, layer: ReferenceMoE, most_tokens: int) -> Prepare:
    if name in PEERS:
        return PEERS[name].adapter(layer)
    if name == TRITON:
        return lambda x: triton_moe.plan(layer, x).on_gpu
    ours = our_layer(name, layer, most_tokens, device=layer.router.device)

    def prepare(x: torch.Tensor) -> Call:
        return functools.partial(ours, x)

    return prepare
