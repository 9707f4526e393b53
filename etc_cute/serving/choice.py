"""From one row of logits to a token, on the host, for a request that has processors."""

from __future__ import annotations

import torch

from etc_cute.errors import ModelError
from etc_cute.serving.request import Request
from etc_cute.serving.sampling import pick, pick_as_given

BROKEN_LOGITS = (
    "the logits at position {position} are NaN or infinite, so no token can be chosen; "
    "a weight is not finite, or a value overflowed, which bf16 does less than fp16"
)


def _position(request: Request) -> int:
    return len(request.prompt) + len(request.tokens) - 1


def report_broken(request: Request) -> None:
    request.error = BROKEN_LOGITS.format(position=_position(request))


def adjust(request: Request, logits: torch.Tensor) -> torch.Tensor | None:
    """The logits after the request's processors; or None and its ``error``, if they leave no choice."""
    assert request._processors is not None
    try:
        scores = request._processors(request.prompt + request.tokens, logits)
    except ModelError as error:
        request.error = str(error)
        return None
    if scores.max().isfinite():
        return scores
    request.error = f"the model's generation settings leave no token to choose at position {_position(request)}"
    return None


def choose(request: Request, scores: torch.Tensor) -> int:
    if request._sampler.is_greedy:
        return int(scores.argmax())
    if request._processors and request._processors.include_sampling:
        return int(pick_as_given(scores, request._sampler))
    return int(pick(scores[None], [request._sampler]))
