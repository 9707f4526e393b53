"""One of vLLM's steps, from its launch to its output."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from vllm.v1.outputs import AsyncModelRunnerOutput, LogprobsTensors, ModelRunnerOutput

from etc_cute.errors import ModelError
from etc_cute.integrations.vllm.adjustments import adjust, apply_grammars, is_adjusted
from etc_cute.integrations.vllm.logprobs import score_tokens
from etc_cute.integrations.vllm.sequences import Sequence
from etc_cute.models.decoder.stepper import TokenSpan
from etc_cute.runtime.transfers import download, upload
from etc_cute.serving.choice import BROKEN_LOGITS
from etc_cute.serving.flight import Prepared
from etc_cute.serving.sampling import pick


class Flight(AsyncModelRunnerOutput):
    """`launch`, `queue_choice` and `land` come in that order, and each after the `land` of the step before."""

    def __init__(self, spans: Mapping[Sequence, TokenSpan], prepared: Prepared, model_config: Any) -> None:
        self._spans, self._prepared = spans, prepared
        self._normalizes, self._masked = model_config.logprobs_mode == "raw_logprobs", model_config.masked_token_ids
        ends = itertools.accumulate(span.stop - span.start for span in spans.values())
        self._token_ends = dict(zip(spans, ends, strict=True))
        self._logit_ends = dict(zip(spans, itertools.accumulate(span.logits for span in spans.values()), strict=True))
        # Those that get a token.
        self._due = [sequence for sequence, span in spans.items() if span.stop >= sequence.given_length]
        self.has_choice = False
        self._logprobs: LogprobsTensors | None = None
        # With several processes, vLLM asks for the output from a thread of its own.
        self._turn = threading.Lock()
        self._tokens: list[int] | None = None
        self._error: Exception | None = None

    def launch(self) -> None:
        ids = [token for sequence, span in self._spans.items() for token in sequence.ids[span.start : span.stop]]
        self._best, self._logits = self._prepared.launch(ids)

    def queue_choice(self, grammars: Any) -> None:
        """Behind the kernel, on the same stream."""
        # A NaN anywhere in a row is its maximum.
        self._peaks = download(self._logits.amax(dim=1)).numpy()
        for sequence in self._spans:
            if sequence.scores_prompt:
                self._score_prompt(sequence)
        tokens = self._best[self._upload([self._token_ends[sequence] - 1 for sequence in self._due])]
        if self._due and (grammars is not None or self._masked or not all(map(_takes_best, self._due))):
            tokens = self._choose(grammars)
        self._chosen = download(tokens).numpy()
        for sequence in self._due:
            sequence.sampler.draw()
        self.has_choice = True
        del self._best, self._logits

    def _choose(self, grammars: Any) -> torch.Tensor:
        due = self._due
        logits = self._logits[self._upload([self._logit_ends[sequence] - 1 for sequence in due])]
        if self._masked:
            logits.index_fill_(1, self._upload(self._masked), -math.inf)
        if grammars is not None:
            apply_grammars(logits, due, grammars)
        adjusted = [row for row, sequence in enumerate(due) if is_adjusted(sequence)]
        scores = logits.clone() if adjusted else logits
        for row in adjusted:
            adjust(scores[row], due[row])
        tokens = scores.argmax(dim=1)
        if sampled := [row for row, sequence in enumerate(due) if not sequence.sampler.is_greedy]:
            rows = self._upload(sampled)
            tokens[rows] = pick(scores[rows], [due[row].sampler for row in sampled])
        if counts := [each.params.num_logprobs for each in due if each.params.num_logprobs is not None]:
            named = [sequence.params.logprob_token_ids for sequence in due]
            self._logprobs = score_tokens(logits, tokens, counts, self._normalizes, named)
        return tokens

    def _score_prompt(self, sequence: Sequence) -> None:
        span = self._spans[sequence]
        # A position's logits score the token after it.
        if targets := sequence.ids[span.stop - span.logits + 1 : min(span.stop + 1, sequence.prompt_length)]:
            logits = self._logits[self._logit_ends[sequence] - span.logits :][: len(targets)]
            counts = [sequence.params.prompt_logprobs]
            sequence.prompt_logprobs.append(score_tokens(logits, self._upload(targets), counts, self._normalizes))

    def _upload(self, values: list[int]) -> torch.Tensor:
        return upload(values, torch.int64, self._logits.device)

    def land(self) -> list[int]:
        """Waits for the step, and adds its tokens to their sequences. A step that failed raises at every call."""
        with self._turn:
            if self._error is not None:
                raise self._error
            if self._tokens is None:
                try:
                    self._prepared.wait()
                    self._check_logits()
                except Exception as error:
                    self._error = error
                    raise
                self._tokens = self._chosen.tolist()
                for sequence, token in zip(self._due, self._tokens, strict=True):
                    sequence.ids.append(token)
            return self._tokens

    def _check_logits(self) -> None:
        if not (is_finite := np.isfinite(self._peaks)).all():
            row = int(is_finite.argmin())
            sequence, end = next((each, end) for each, end in self._logit_ends.items() if row < end)
            position = self._spans[sequence].stop - (end - row)
            raise ModelError(f"request {sequence.name}: {BROKEN_LOGITS.format(position=position)}")

    def get_output(self) -> ModelRunnerOutput:
        tokens = [[token] for token in self.land()]
        others = [sequence for sequence, span in self._spans.items() if span.stop < sequence.given_length]
        return ModelRunnerOutput(
            req_ids=[sequence.name for sequence in self._due + others],
            sampled_token_ids=tokens + [[] for _ in others],
            logprobs=self._logprobs and self._logprobs.tolists(),
            prompt_logprobs_dict={
                sequence.name: LogprobsTensors.cat(sequence.prompt_logprobs)
                for sequence in self._due
                if sequence.prompt_logprobs and self._spans[sequence].stop == sequence.prompt_length
            },
        )

    def get_kv_connector_output(self) -> None:
        return None


def _takes_best(sequence: Sequence) -> bool:
    """Whether the kernel's own choice is all that it needs."""
    return sequence.sampler.is_greedy and sequence.params.num_logprobs is None and not is_adjusted(sequence)
