"""A whole model behind one object."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from etc_cute.checkpoints.checkpoint import fetch_checkpoint
from etc_cute.checkpoints.config import CONFIG_FILES, ModelConfig, read_config
from etc_cute.checkpoints.files import find_folder
from etc_cute.checkpoints.sharding import shard_architecture
from etc_cute.checkpoints.shards import plain_torch
from etc_cute.errors import ArgumentError, ModelError
from etc_cute.models.decoder.capacity import PAGE, Capacity
from etc_cute.models.decoder.kernel import build_kernel, check_packings, read_kernel
from etc_cute.models.decoder.kv_cache import allocate_cache, count_pages
from etc_cute.models.decoder.step import PreparedStep
from etc_cute.models.decoder.stepper import Stepper, TokenSpan
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.groups import agreeing, check_group, gather
from etc_cute.runtime.kernel import BoundKernel, Kernel
from etc_cute.runtime.timeline import Timeline
from etc_cute.serving.engine import Engine
from etc_cute.serving.flight import Steps
from etc_cute.serving.processors import check_processors
from etc_cute.serving.request import Request
from etc_cute.serving.sampling import check_seed

if TYPE_CHECKING:
    from etc_cute.device import Scheduler


class Decoder:
    """A Qwen3, Qwen3 MoE or Llama model whose every step is one launch. Make one with ``from_pretrained``."""

    def __init__(
        self,
        config: ModelConfig,
        capacity: Capacity,
        kernel: Kernel,
        bound: BoundKernel,
        cache: Mapping[str, Any],
        seed: int | None = None,
    ) -> None:
        first, vocabulary = cache["0.kv"], config.architecture.vocabulary
        stepper = Stepper(bound, first.device, capacity, len(first), vocabulary)
        steps = Steps(stepper.prepare)
        # First, so that its refusal is the one that a copy or a pickle meets.
        self.engine = Engine(steps, capacity, len(first), vocabulary, config.stop_tokens, seed, config.generation)
        self.kernel, self._bound, self._cache, self._stepper = kernel, bound, cache, stepper
        self.max_step_tokens = capacity.max_tokens
        self.max_batch, self.max_context, self.cache_tokens = (
            capacity.max_batch,
            capacity.max_context,
            len(first) * PAGE,
        )

    @classmethod
    @plain_torch()
    def from_pretrained(
        cls,
        model: str | os.PathLike[str],
        device: str | torch.device = "cuda",
        max_batch: int | None = None,
        max_context: int | None = None,
        *,
        cache_tokens: int | None = None,
        memory_bytes: int | None = None,
        dtype: torch.dtype | None = None,
        scheduler: Scheduler | str | None = None,
        kernel: str | os.PathLike[str] | None = None,
        trace: bool | int = False,
        group: Any = None,
        **options: Any,
    ) -> Decoder:
        """Loads a Hugging Face folder or hub name. ``kernel`` is a file from ``etc-cute build``.

        The limits are by default that file's, or else 128 and 4096. ``options`` are those of ``Kernel.on``.
        With a process ``group``, its ranks share the model, and must all make the same calls.
        """
        limits = {"max_batch": max_batch, "max_context": max_context}
        asked = {name: value for name, value in limits.items() if value is not None}
        rank, ranks = check_group(group)
        with agreeing(group) as facts:
            capacity, target = Capacity(**asked), find_device(device, group=group, **options)
            folder = find_folder(model, CONFIG_FILES)
            config = read_config(folder, dtype)
            architecture, memory = config.architecture, target.tensors_on
            own = shard_architecture(architecture, ranks)
            if kernel is not None:
                if scheduler is not None or trace:
                    raise ArgumentError(f"{kernel} is built already, so neither a scheduler nor trace can be chosen")
                artifact, built = read_kernel(kernel, architecture, None if device == "sim" else target.arch, ranks)
                capacity = _within(built, asked, kernel)
            config.check_context(capacity.max_context)
            check_processors(config.generation, architecture.vocabulary)
            stored = fetch_checkpoint(model, folder, architecture, rank, ranks)
            architecture = stored.architecture
            if kernel is not None:
                check_packings(kernel, artifact, architecture)
            facts |= asdict(architecture) | asdict(capacity)
            facts |= {"RoPE": hash(config.rope), "stop tokens": config.stop_tokens, "generation": config.generation}
        with agreeing(group):
            if kernel is None:
                chosen = "balanced" if scheduler is None else scheduler
                artifact, built = build_kernel(architecture, capacity, chosen, target.arch, trace, ranks), capacity
            pages = count_pages(
                own, capacity, cache_tokens, memory, stored.bytes + artifact.workspace_bytes, memory_bytes
            )
        # The engines must admit the same requests, and draw the same samples.
        pages, seed = min(gather(group, pages)), gather(group, secrets.randbits(64))[0]
        with agreeing(group):
            weights = stored.load(memory) | {"rotations": config.rope.table(built.max_context).to(memory)}
            compiled, cache = Kernel(artifact), allocate_cache(own, pages, memory)
        return cls(
            config, capacity, compiled, compiled.on(device, weights | cache, group=group, **options), cache, seed
        )

    @property
    def last_run(self) -> Any:
        """On the simulator, the counters and record of the latest step."""
        return self._bound.last_run

    def timeline(self) -> Timeline:
        """Of the latest step."""
        return self._bound.timeline()

    def prepare(self, spans: Sequence[TokenSpan], page_table: np.ndarray) -> PreparedStep:
        """A step that lacks only its token ids, for a caller that hands out the cache's pages in ``engine``'s place.

        Position p of a span is in the page ``page_table[span.row, p // 64]``. An earlier step may still be running.
        """
        return self._stepper.prepare(spans, page_table)

    def generate(self, prompts: Iterable[Iterable[int]], max_new_tokens: int = 32, **settings: Any) -> list[list[int]]:
        """The new token ids for each prompt. ``settings`` are those of ``Engine.submit``; prompt i has seed + i."""
        requests = self._submit(prompts, max_new_tokens, settings)
        for _ in self._follow(requests):
            pass
        return [request.tokens for request in requests]

    def stream(
        self, prompts: Iterable[Iterable[int]], max_new_tokens: int = 32, **settings: Any
    ) -> Iterator[tuple[int, int]]:
        """As ``generate``, but yields (prompt's number, token) as they come. Closing it cancels the rest."""
        yield from self._follow(self._submit(prompts, max_new_tokens, settings))

    def logits(self, ids: Iterable[int]) -> torch.Tensor:
        """fp32 ``[len(ids), vocabulary]``, for checking a model. No token is chosen from them, so they may be NaN."""
        (request,) = self._submit([ids], 1, {"keep_logits": True})
        for _ in self._follow([request], needs_tokens=False):
            pass
        return request.logits

    def _submit(self, prompts: Any, max_new_tokens: int, settings: Mapping[str, Any]) -> list[Request]:
        """All of them, or none."""
        if isinstance(prompts, str) or not isinstance(prompts, Iterable):
            raise ArgumentError(f"prompts must be a list of lists of token ids, got {prompts!r:.60}")
        requests, seed = [], check_seed(settings.get("seed"))
        try:
            for number, prompt in enumerate(prompts):
                own = {**settings, "seed": None if seed is None else seed + number}
                requests.append(self.engine.submit(prompt, max_new_tokens, **own))
        except BaseException:
            self._cancel(requests)
            raise
        return requests

    def _follow(self, requests: list[Request], needs_tokens: bool = True) -> Iterator[tuple[int, int]]:
        # Counted here, because another caller's steps advance these requests too.
        given = dict.fromkeys(range(len(requests)), 0)
        try:
            while given:
                # Another caller's request may fail in this step, which is that caller's to hear.
                self.engine._step(runs_ahead=True)
                for number, count in list(given.items()):
                    request = requests[number]
                    # Read before the tokens, to which another thread may add meanwhile.
                    reason = request.finish_reason
                    for token in request.tokens[count:]:
                        given[number] += 1
                        yield number, token
                    if reason == "error" and needs_tokens:
                        raise ModelError(f"prompt {number}: {request.error}")
                    if reason:
                        del given[number]
        finally:
            self._cancel(requests)

    def _cancel(self, requests: list[Request]) -> None:
        for request in requests:
            self.engine.cancel(request)


def _within(built: Capacity, asked: Mapping[str, int], path: object) -> Capacity:
    for name, value in asked.items():
        if value > (most := asdict(built)[name]):
            raise ArgumentError(f"{name}={value}, but {path} was built for at most {most}")
    return replace(built, **asked)
