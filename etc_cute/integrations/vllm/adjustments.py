"""The settings of a vLLM request that change its logits, in vLLM's order. Nothing here waits for the device."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from etc_cute.integrations.vllm.sequences import Sequence
from etc_cute.runtime.transfers import host_buffer, upload

WORD_BITS = 32


def is_adjusted(sequence: Sequence) -> bool:
    params = sequence.params
    return bool(
        params.allowed_token_ids
        or params.logit_bias
        or len(sequence.ids) - sequence.prompt_length < params.min_tokens
        or params.repetition_penalty != 1
        or params.frequency_penalty
        or params.presence_penalty
        or params.bad_words_token_ids
        or params.min_p
    )


def adjust(scores: torch.Tensor, sequence: Sequence) -> None:
    """One row, in place."""
    params, new = sequence.params, sequence.new_tokens
    if params.allowed_token_ids:
        allowed = _places(params.allowed_token_ids, scores)
        kept = scores[allowed]
        scores.fill_(-math.inf)[allowed] = kept
    if params.logit_bias:
        _add(scores, params.logit_bias)
    if len(new) < params.min_tokens:
        without_stops = scores.index_fill(0, _places(params.all_stop_token_ids, scores), -math.inf)
        # A grammar that has ended allows nothing else.
        scores.copy_(torch.where(without_stops.max() > -math.inf, without_stops, scores))
    if (penalty := params.repetition_penalty) != 1:
        seen = _places(set(sequence.ids), scores)
        before = scores[seen]
        scores[seen] = torch.where(before > 0, before / penalty, before * penalty)
    if params.frequency_penalty or params.presence_penalty:
        counts = Counter(new).items()
        _add(scores, {token: -params.frequency_penalty * count - params.presence_penalty for token, count in counts})
    if banned := [
        last for *start, last in params.bad_words_token_ids or () if not start or new[-len(start) :] == start
    ]:
        scores.index_fill_(0, _places(banned, scores), -math.inf)
    if params.min_p:
        scores.masked_fill_(scores < scores.max() + params.temperature * math.log(params.min_p), -math.inf)


def apply_grammars(scores: torch.Tensor, sequences: list[Sequence], grammars: Any) -> None:
    """In place. ``grammars`` is a ``GrammarOutput``, in which a set bit allows a token."""
    masks = {name: number for number, name in enumerate(grammars.structured_output_request_ids)}
    words = host_buffer((len(sequences), grammars.grammar_bitmask.shape[1]), torch.int32, scores.device).fill_(-1)
    for row, sequence in enumerate(sequences):
        if sequence.name in masks:
            np.copyto(words[row].numpy(), grammars.grammar_bitmask[masks[sequence.name]])
    shifts = torch.arange(WORD_BITS, dtype=torch.int32, device=scores.device)
    bits = words.to(scores.device, non_blocking=True)[:, :, None] >> shifts & 1
    scores.masked_fill_(bits.flatten(1)[:, : scores.shape[1]] == 0, -math.inf)


def _places(tokens: Iterable[int], scores: torch.Tensor) -> torch.Tensor:
    """A tokenizer's stop token may be past the model's vocabulary."""
    return upload([token for token in tokens if 0 <= token < len(scores)], torch.int64, scores.device)


def _add(scores: torch.Tensor, amounts: dict[int, float]) -> None:
    amounts = {token: amount for token, amount in amounts.items() if 0 <= token < len(scores)}
    scores.index_add_(0, _places(amounts, scores), upload([*amounts.values()], scores.dtype, scores.device))
