"""Log-probabilities in vLLM's form: of each position's own token, and then of the likeliest ones."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from vllm.v1.outputs import LogprobsTensors

from etc_cute.runtime.transfers import download, upload


def score_tokens(
    logits: torch.Tensor,
    tokens: torch.Tensor,
    counts: Sequence[int],
    normalizes: bool,
    named: Sequence[list[int] | None] = (),
) -> LogprobsTensors:
    """On the host, and valid once the stream has been synchronised.

    Each row gets the largest of ``counts`` likeliest tokens, where -1 is all. Its ``named`` ones come in their place.
    """
    width = logits.shape[1] if -1 in counts else min(max(counts), logits.shape[1])
    ids = torch.cat([tokens[:, None].long(), logits.topk(width).indices], dim=1)
    for row, own in enumerate(named):
        if own:
            ids[row, 1 : 1 + len(own)] = upload(own[:width], ids.dtype, ids.device)
    values = logits.gather(1, ids)
    ranks = (logits >= values[:, :1]).sum(dim=1)
    if normalizes:
        values -= logits.logsumexp(dim=1, keepdim=True)
    return LogprobsTensors(download(ids.int()), download(values), download(ranks.int()))
