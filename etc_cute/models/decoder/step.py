"""Turns the tokens of a step into the kernel's inputs, and launches it."""

from __future__ import annotations

from array import array as TypedArray
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from etc_cute import abi
from etc_cute.errors import ArgumentError
from etc_cute.models.decoder.capacity import CHUNK_PAGES, PAGE, PROMPT_GROUPS, pages_for
from etc_cute.ops.attention_plan import attention_blocks
from etc_cute.runtime.kernel import BoundKernel
from etc_cute.runtime.transfers import host_buffer

_ALIGNED_WORDS = abi.TENSOR_ALIGNMENT // 4


@dataclass(frozen=True)
class Step:
    """One entry for each token. ``page_table[seats[token]]`` lists the pages of its sequence."""

    ids: np.ndarray
    positions: np.ndarray
    seats: np.ndarray
    wants_logits: np.ndarray
    page_table: np.ndarray
    # Whether flash attention serves it. A sequence's prompt tokens are neighbours, in order. None for no token.
    in_prompt: np.ndarray | None = None


class PreparedStep:
    """A step that lacks only its token ids, so it can be made while the step that gives them still runs."""

    def __init__(self, kernel: BoundKernel, device: torch.device, step: Step, vocabulary: int | None = None) -> None:
        arrays = _lay_out(kernel, step)
        starts = np.cumsum([0, *(array.size + -array.size % _ALIGNED_WORDS for array in arrays.values())]).tolist()
        # All inputs go in one copy, which a later call may make outside inference mode.
        with torch.inference_mode(False):
            self._host = host_buffer(starts[-1:], torch.int32, device)
            self._inputs = torch.empty(starts[-1], dtype=torch.int32, device=device)
        words, given = self._host.numpy(), {}
        for start, (name, array) in zip(starts, arrays.items(), strict=False):
            words[start : start + array.size] = array.ravel()
            given[name] = self._inputs[start : start + array.size].view(array.shape)
        dims = {"split_chunks": int(arrays["split_spans"].max(initial=0)), "logit_count": int(step.wants_logits.sum())}
        self._ids, self._call = words[: len(step.ids)], kernel._prepare(given | dims)
        results, self.wait, self.is_asynchronous = self._call.arm(), kernel.synchronize, kernel.is_asynchronous
        self._results = results["best"], results["scores"][:, :vocabulary]
        self._vocabulary, self._is_launched = self._results[1].shape[1], False

    def launch(self, ids: Sequence[int] | np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """Once. Gives each token's likeliest successor, and the logits of those that want them, valid after `wait`."""
        if self._is_launched:
            raise ArgumentError("a prepared step can be launched only once; prepare another")
        self._ids[:], self._is_launched = self._checked(ids), True
        self._inputs.copy_(self._host, non_blocking=True)
        self._call.launch()
        return self._results

    def _checked(self, ids: Sequence[int] | np.ndarray) -> Sequence[int]:
        if len(ids) != len(self._ids):
            raise ArgumentError(f"the step has {len(self._ids)} tokens, but got {len(ids)} ids")
        # The GPU is idle meanwhile. This is quicker than NumPy's conversion, and takes no fraction or negative id.
        try:
            if max(ids) < self._vocabulary:
                return TypedArray("I", ids)
        except (TypeError, OverflowError):
            pass
        raise ArgumentError(f"the ids must be integers from 0 to {self._vocabulary - 1}, got {ids!r:.60}")


def run_step(kernel: BoundKernel, device: torch.device, step: Step) -> tuple[list[int], torch.Tensor]:
    prepared = PreparedStep(kernel, device, step)
    best, logits = prepared.launch(step.ids)
    prepared.wait()
    return best.tolist(), logits


def _lay_out(kernel: BoundKernel, step: Step) -> dict[str, np.ndarray]:
    """The ids come first."""
    slots = step.page_table[step.seats, step.positions // PAGE] * PAGE + step.positions % PAGE
    logit_rows = np.where(step.wants_logits, np.cumsum(step.wants_logits) - 1, -1)
    made_for = kernel._artifact.model or {}
    # A kernel of version 1 has only the attention that decodes.
    has_flash = made_for.get("decoder", 1) > 1
    step = step if has_flash else replace(step, in_prompt=None)
    return {
        "ids": step.ids,
        "positions": step.positions,
        "slots": slots,
        "logit_rows": logit_rows,
        **cut_chunks(step),
        **(cut_prompts(step, made_for, kernel._artifact.ranks) if has_flash else {}),
    }


def cut_chunks(step: Step) -> dict[str, np.ndarray]:
    """Attention's work, longest first. A token's chunks follow from its own position, so no batch changes its bits."""
    pages = step.positions // PAGE + 1
    counts = -(-pages // CHUNK_PAGES)
    order = np.argsort(-step.positions, kind="stable")
    if step.in_prompt is not None:
        order = order[step.in_prompt[order] == 0]
    if not len(order):
        # The kernel needs a chunk. This one is of a single key, and flash attention then overwrites its result.
        return cut_chunks(replace(step, positions=np.zeros(1, int), in_prompt=None))
    ends = np.cumsum(counts[order])
    starts = ends - counts[order]
    rows = np.repeat(order, counts[order])
    length = -(-pages // counts)[rows]
    first = (np.arange(len(rows)) - np.repeat(starts, counts[order])) * length
    columns = np.minimum(first[:, None] + np.arange(CHUNK_PAGES), pages[rows, None] - 1)
    return {
        "chunk_rows": rows,
        "chunk_keys": np.minimum(step.positions[rows] + 1 - first * PAGE, length * PAGE),
        "chunk_pages": step.page_table[step.seats[rows, None], columns],
        "split_spans": np.stack((starts, ends), axis=1)[counts[order] > 1],
    }


def cut_prompts(step: Step, made_for: Mapping[str, Any], ranks: int) -> dict[str, np.ndarray]:
    """Flash attention's work. Its results, too, follow from a token's own position alone."""
    tokens = np.flatnonzero(() if step.in_prompt is None else step.in_prompt)
    seats, firsts, counts = np.unique(step.seats[tokens], return_index=True, return_counts=True)
    firsts, model = tokens[firsts], made_for["architecture"]
    heads_per_key = model["heads"] // max(model["kv_heads"], ranks)
    keys = step.positions[firsts] + counts
    blocks = attention_blocks(counts, keys, heads_per_key, groups=PROMPT_GROUPS, first_tokens=firsts)
    # The kernel may have been built for longer contexts than the engine serves.
    pages = np.zeros((len(seats), pages_for(made_for["capacity"]["max_context"])), np.int32)
    pages[:, : step.page_table.shape[1]] = step.page_table[seats]
    return {"prompt_blocks": blocks, "prompt_pages": pages}
