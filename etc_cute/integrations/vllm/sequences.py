"""The worker's copy of vLLM's running requests and of their block tables."""

from __future__ import annotations

import random
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from etc_cute.models.decoder.capacity import pages_for
from etc_cute.models.decoder.stepper import TokenSpan
from etc_cute.serving.sampling import Sampler


@dataclass(eq=False)
class Sequence:
    """From its start until it ends or is pre-empted. One that resumes is a new sequence."""

    name: str
    # vLLM's SamplingParams.
    params: Any
    sampler: Sampler
    # The prompt, and then the new tokens that the host has seen.
    ids: list[int]
    prompt_length: int
    # How many ids it came with. It gets a token in each step from the one that takes the last of them.
    given_length: int
    row: int
    pages: int = 0
    prompt_logprobs: list[Any] = field(default_factory=list)

    @property
    def new_tokens(self) -> list[int]:
        return self.ids[self.prompt_length :]

    @property
    def scores_prompt(self) -> bool:
        """If it resumes with new tokens, the prompt's log-probabilities went out with the first of those."""
        return self.params.prompt_logprobs is not None and self.given_length == self.prompt_length

    def span(self, start: int, count: int) -> TokenSpan:
        stop = start + count
        logits = int(stop >= self.given_length)
        if self.scores_prompt:
            logits = max(logits, stop - max(start, self.params.prompt_logprob_start or 0))
        return TokenSpan(self.row, start, stop, self.prompt_length, logits)


class Sequences:
    def __init__(self, max_batch: int, max_context: int, seed: int) -> None:
        """``seed`` gives the seeds of requests that have none, so that all ranks draw the same tokens."""
        self.page_table = np.zeros((max_batch, pages_for(max_context)), np.int32)
        self._running: dict[str, Sequence] = {}
        self._free_rows, self._seeds = list(range(max_batch)), random.Random(seed)

    def follow(self, scheduled: Any) -> dict[Sequence, TokenSpan]:
        """Takes in a ``SchedulerOutput``, and gives its step."""
        for name in sorted({*scheduled.finished_req_ids, *(scheduled.preempted_req_ids or ())}):
            self._remove(name)
        starts = {}
        for request in scheduled.scheduled_new_reqs:
            self._add(request)
            starts[request.req_id] = request.num_computed_tokens
        known = scheduled.scheduled_cached_reqs
        for name, start, blocks in zip(known.req_ids, known.num_computed_tokens, known.new_block_ids, strict=True):
            starts[name] = start
            if blocks is not None:
                self._add_pages(self._running[name], *blocks)
        return {
            self._running[name]: self._running[name].span(starts[name], count)
            for name, count in scheduled.num_scheduled_tokens.items()
        }

    def _add(self, request: Any) -> None:
        # A request whose input is streamed comes again with each piece.
        self._remove(request.req_id)
        params, ids = request.sampling_params, list(request.prefill_token_ids)
        seed = self._seeds.getrandbits(64) if params.seed is None else params.seed
        sampler = Sampler(params.temperature, params.top_p, seed, max(params.top_k, 0))
        # So that a pre-emption changes no later draw.
        for _ in ids[request.prompt_len :]:
            sampler.draw()
        sequence = Sequence(request.req_id, params, sampler, ids, request.prompt_len, len(ids), self._free_rows.pop())
        self._running[request.req_id] = sequence
        self._add_pages(sequence, *request.block_ids)

    def _add_pages(self, sequence: Sequence, pages: list[int]) -> None:
        self.page_table[sequence.row, sequence.pages : sequence.pages + len(pages)] = pages
        sequence.pages += len(pages)

    def _remove(self, name: str) -> None:
        if (sequence := self._running.pop(name, None)) is not None:
            self._free_rows.append(sequence.row)
