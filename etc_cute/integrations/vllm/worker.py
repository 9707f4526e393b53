"""A vLLM worker whose every step is one launch of a decoder."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import torch
from vllm.distributed import init_distributed_environment
from vllm.platforms.interface import set_assigned_physical_gpu_ids
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.kv_cache_interface import AttentionSpec
from vllm.v1.outputs import EMPTY_MODEL_RUNNER_OUTPUT
from vllm.v1.worker.worker_base import CompilationTimes, WorkerBase

from etc_cute.errors import ArgumentError, DeadlineError
from etc_cute.integrations.vllm import SWITCH
from etc_cute.integrations.vllm.flight import Flight
from etc_cute.integrations.vllm.options import read_options
from etc_cute.integrations.vllm.sequences import Sequences
from etc_cute.models.decoder.capacity import PAGE, pages_for
from etc_cute.models.decoder.kv_cache import SIMULATOR_BYTES
from etc_cute.models.decoder.stepper import TokenSpan
from etc_cute.runtime.closing import close_group
from etc_cute.runtime.cuda import trap_on_deadlines
from etc_cute.serving.decoder import Decoder

# Kept free for each logit of a step: sampling sorts them, and holds several copies in fp64.
BYTES_PER_LOGIT = 48
# vLLM gives it to no request.
NULL_PAGE = 0


class Worker(WorkerBase):
    """vLLM owns the requests and the block tables, and a block is one of the decoder's pages."""

    decoder: Any = None
    _flight: Flight | None = None

    def init_device(self) -> None:
        self._options = self._read_options()
        self._is_simulated = self._options.pop("device", "cuda") == "sim"
        self.device = torch.device("cpu") if self._is_simulated else self._claim_gpu()
        backend = "gloo" if self._is_simulated else "nccl"
        ranks = self.parallel_config.world_size
        init_distributed_environment(ranks, self.rank, self.distributed_init_method, self.local_rank, backend)
        self._group = torch.distributed.group.WORLD if ranks > 1 else None

    def _read_options(self) -> dict[str, Any]:
        if (options := read_options(self.vllm_config, "model")) is None:
            raise ArgumentError(f"set {SWITCH}=model in place of worker_cls, so that vLLM's steps fit the kernel")
        return options

    def _claim_gpu(self) -> torch.device:
        self.local_rank: int = self.parallel_config.get_local_gpu_index(self.local_rank)
        if (assigned := self.parallel_config.assigned_physical_gpu_ids) is not None:
            set_assigned_physical_gpu_ids(assigned)
        device = torch.device("cuda", self.current_platform.logical_device_id_to_visible_device_id(self.local_rank))
        torch.cuda.set_device(device)
        trap_on_deadlines()
        return device

    def load_model(self, *, load_dummy_weights: bool = False) -> None:
        """The cache too, so what we report as free memory is allocated already."""
        self.decoder = Decoder.from_pretrained(
            self.model_config.model,
            "sim" if self._is_simulated else self.device,
            self.scheduler_config.max_num_seqs,
            self.model_config.max_model_len,
            dtype=self.model_config.dtype,
            group=self._group,
            **self._size_cache(),
            **self._options,
        )

    def _size_cache(self) -> dict[str, Any]:
        cache, scheduler = self.cache_config, self.scheduler_config
        if cache.num_gpu_blocks_override is not None:
            return {"cache_tokens": cache.num_gpu_blocks_override * PAGE}
        if cache.kv_cache_memory_bytes is not None:
            return {"cache_tokens": max(cache.kv_cache_memory_bytes // self._page_bytes, 1) * PAGE}
        if self._is_simulated:
            full = 1 + scheduler.max_num_seqs * pages_for(self.model_config.max_model_len)
            return {"cache_tokens": min(full, SIMULATOR_BYTES // self._page_bytes) * PAGE}
        free, total = torch.cuda.mem_get_info(self.device)
        budget = min(free, int(total * (cache.gpu_memory_utilization or cache.DEFAULT_GPU_MEMORY_UTILIZATION)))
        return {"memory_bytes": max(budget - scheduler.max_num_batched_tokens * self.vocab_size * BYTES_PER_LOGIT, 1)}

    @property
    def _layer_spec(self) -> AttentionSpec:
        model = self.model_config
        heads = model.get_num_kv_heads(self.parallel_config)
        return AttentionSpec(block_size=PAGE, num_kv_heads=heads, head_size=model.get_head_size(), dtype=model.dtype)

    @property
    def _page_bytes(self) -> int:
        return self.model_config.get_num_layers(self.parallel_config) * self._layer_spec.page_size_bytes

    def get_kv_cache_layer_configs(self) -> dict[str, Any]:
        layer = FullAttentionManager.layer_config(self._layer_spec)
        return {f"model.layers.{n}.kv": layer for n in range(self.model_config.get_num_layers(self.parallel_config))}

    def get_supported_kv_cache_layouts(self) -> list[str]:
        """Any would do, since only connectors look into a page."""
        return ["LBHNC"]

    def determine_available_memory(self) -> int:
        return self.decoder.cache_tokens // PAGE * self._page_bytes

    def update_max_model_len(self, max_model_len: int) -> None:
        self.model_config.max_model_len = max_model_len

    def initialize_from_config(self, kv_cache_config: Any) -> None:
        self.cache_config.num_gpu_blocks = kv_cache_config.num_blocks
        model = self.model_config
        self._sequences = Sequences(self.scheduler_config.max_num_seqs, model.max_model_len, model.seed)

    def compile_or_warm_up_model(self) -> CompilationTimes:
        """A GPU that cannot run the kernel then fails at start-up, and not at the first request."""
        if not self._is_simulated:
            self._run_one_token()
        return CompilationTimes(language_model=0.0, encoder=0.0)

    def probe_forward(self) -> str | None:
        try:
            self._run_one_token()
        except Exception as error:
            return repr(error)
        return None

    def _run_one_token(self) -> None:
        step = self.decoder.prepare([TokenSpan(0, 0, 1, 1)], np.full((1, 1), NULL_PAGE, np.int32))
        step.launch([0])
        step.wait()

    def execute_model(self, scheduler_output: Any) -> Any:
        """With asynchronous scheduling the step before still runs, and only the launch waits for its tokens."""
        if not (spans := self._sequences.follow(scheduler_output)):
            return EMPTY_MODEL_RUNNER_OUTPUT
        flight = Flight(spans, self.decoder.prepare([*spans.values()], self._sequences.page_table), self.model_config)
        if self._flight is not None:
            self._flight.land()
        self._flight = None
        flight.launch()
        self._flight = flight
        return None

    def sample_tokens(self, grammar_output: Any) -> Flight | None:
        """None tells vLLM to look for the error of `execute_model`."""
        if self._flight is None or self._flight.has_choice:
            return None
        self._flight.queue_choice(grammar_output)
        return self._flight

    def get_supported_tasks(self) -> tuple[str, ...]:
        return ("generate",)

    def reset_encoder_cache(self) -> None:
        """vLLM calls it for any model, with or without an encoder."""

    def shutdown(self) -> None:
        if self.decoder is not None and self._group is not None:
            # Another rank may be why we shut down.
            with contextlib.suppress(DeadlineError):
                close_group(self._group)
        self.decoder = self._flight = None
