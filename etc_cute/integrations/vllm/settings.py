"""vLLM's settings on the whole-model route: those that we fill in, and those that we refuse."""

from __future__ import annotations

import importlib.metadata
from collections.abc import Mapping
from typing import Any

from etc_cute.compiler.storage import load_artifact
from etc_cute.errors import ArgumentError
from etc_cute.models.decoder.capacity import MAX_CONTEXT, PAGE, Capacity

WORKER = "etc_cute.integrations.vllm.worker.Worker"
# Fields of EngineArgs that can have only these values.
ACCEPTED: dict[str, tuple[Any, ...]] = {
    "worker_cls": ("auto", WORKER),
    "block_size": (None, PAGE),
    "prefix_match_unit": (None, PAGE),
    "kv_cache_dtype": ("auto",),
    "load_format": ("auto", "safetensors", "hf"),
    "config_format": ("auto", "hf"),
    "logprobs_mode": ("raw_logprobs", "raw_logits"),
    "pipeline_parallel_size": (1,),
    "data_parallel_size": (1,),
    "decode_context_parallel_size": (1,),
    "prefill_context_parallel_size": (1,),
    "nnodes": (1,),
}
# And those that must be left unset. The first six would make vLLM's idea of the model differ from its folder.
REFUSED = (
    *("hf_overrides", "hf_config_path", "model_weights", "revision", "download_dir", "quantization"),
    *("quantization_config", "enable_expert_parallel", "enable_eplb", "enable_dbo", "enable_fault_tolerance"),
    *("enable_lora", "enable_prompt_embeds", "logits_processors", "enable_trace_replay", "return_sampling_mask"),
    *("cpu_offload_gb", "offload_group_size", "kv_offloading_size", "enable_extensible_kv_cache"),
    *("enable_sleep_mode", "checkpoint_prepare_on_startup"),
)
# Parts of a VllmConfig, each of which several arguments can switch on.
REFUSED_PARTS = (
    *("speculative_config", "kv_transfer_config", "ec_transfer_config", "weight_transfer_config"),
    "watermark_config",
)
REFUSED_IN_REQUESTS = ("thinking_token_budget", "prompt_logprob_token_ids")


def check_arguments(args: Any) -> None:
    for name, values in ACCEPTED.items():
        if (value := getattr(args, name)) not in values:
            raise _refusal(f"{name}={value!r}, only {' or '.join(repr(each) for each in values if each is not None)}")
    for name in REFUSED:
        if getattr(args, name):
            raise _refusal(name)
    for plugin in importlib.metadata.entry_points(group="vllm.logits_processors"):
        raise _refusal(f"logits processors, and {plugin.value} is installed as one")


def fill_in(args: Any, options: Mapping[str, Any]) -> Capacity:
    """So that each of vLLM's steps fits one launch. Gives the most that the kernel can serve."""
    # The worker refuses a file that is no decoder's.
    made_for = (load_artifact(options["kernel"]).model or {}) if "kernel" in options else {}
    limits = Capacity(**made_for.get("capacity", {"max_context": MAX_CONTEXT}))
    args.worker_cls, args.block_size = WORKER, PAGE
    # There is nothing for vLLM to compile or capture, and the decoder allocates the cache.
    args.enforce_eager, args.enable_extensible_kv_cache = True, False
    if args.max_num_seqs is None:
        args.max_num_seqs = min(limits.max_batch, args.max_num_batched_tokens or limits.max_batch)
    _check_limit("max_num_seqs", args.max_num_seqs, limits.max_batch)
    if args.max_num_batched_tokens is None:
        args.max_num_batched_tokens = Capacity(args.max_num_seqs).max_tokens
    return limits


def check_config(config: Any, limits: Capacity) -> None:
    for name in REFUSED_PARTS:
        if getattr(config, name) is not None:
            raise _refusal(name)
    if config.aux_output_config.enabled:
        raise _refusal("enable_return_routed_experts")
    if config.profiler_config.profiler is not None:
        raise _refusal("profiler_config")
    if (runner := config.model_config.runner_type) != "generate":
        raise _refusal(f"runner={runner!r}, only 'generate'")
    scheduler = config.scheduler_config
    _check_limit("max_model_len", config.model_config.max_model_len, limits.max_context)
    for name in ("max_num_batched_tokens", "max_num_scheduled_tokens"):
        _check_limit(name, getattr(scheduler, name) or 0, Capacity(scheduler.max_num_seqs).max_tokens)


def _check_limit(name: str, value: int, most: int) -> None:
    if value > most:
        raise ArgumentError(f"{name} is {value}, but this kernel of etc-cute's whole-model route takes at most {most}")


def _refusal(what: str) -> ArgumentError:
    return ArgumentError(f"etc-cute's whole-model route does not implement {what}")
