"""A decoder's steps, for whoever owns the requests and the pages: our engine, or another."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from etc_cute.errors import ArgumentError
from etc_cute.models.decoder.capacity import PAGE, Capacity, pages_for
from etc_cute.models.decoder.step import PreparedStep, Step
from etc_cute.runtime.kernel import BoundKernel


class TokenSpan(NamedTuple):
    """A sequence's share of a step: its tokens from ``start`` to before ``stop``. The earlier ones are in the cache."""

    # Of the page table.
    row: int
    start: int
    stop: int
    # Flash attention serves the positions below it. While it stays the same, no way of cutting spans changes a bit.
    prompt_length: int
    # How many of the span's last tokens give their logits.
    logits: int = 1


class Stepper:
    def __init__(
        self, kernel: BoundKernel, device: torch.device, capacity: Capacity, pages: int, vocabulary: int
    ) -> None:
        self._kernel, self._device, self._capacity = kernel, device, capacity
        self._pages, self._vocabulary = pages, vocabulary

    def prepare(self, spans: Sequence[TokenSpan], page_table: np.ndarray) -> PreparedStep:
        if not isinstance(page_table, np.ndarray) or page_table.ndim != 2 or page_table.dtype.kind != "i":
            raise ArgumentError(f"page_table must be a NumPy array of integers with 2 axes, got {page_table!r:.60}")
        page_table = page_table[:, : pages_for(self._capacity.max_context)]
        self._check_spans(spans, page_table)
        used = page_table[[span.row for span in spans]]
        if (lowest := used.min()) < 0 or used.max() >= self._pages:
            page = lowest if lowest < 0 else used.max()
            raise ArgumentError(f"page_table has the page {page}, but the cache has pages 0 to {self._pages - 1}")
        return PreparedStep(self._kernel, self._device, spell_out(spans, page_table), self._vocabulary)

    def _check_spans(self, spans: Sequence[TokenSpan], page_table: np.ndarray) -> None:
        capacity = self._capacity
        if not 1 <= len(spans) <= capacity.max_batch:
            raise ArgumentError(f"a step takes 1 to max_batch={capacity.max_batch} spans, got {len(spans)}")
        rows, context = len(page_table), min(capacity.max_context, page_table.shape[1] * PAGE)
        tokens, taken = 0, set()
        for span in spans:
            # The sum is an integer only if all of them are.
            if not isinstance(span, TokenSpan) or not isinstance(sum(span), int | np.integer):
                raise ArgumentError(f"a span must be a TokenSpan of integers, got {span!r:.100}")
            row, start, stop, _, logits = span
            if not 0 <= row < rows or row in taken:
                raise ArgumentError(f"{span} needs a row of its own, among the {rows} of page_table")
            if not 0 <= start < stop <= context:
                raise ArgumentError(f"{span} is empty, or outside the {context} tokens of max_context and page_table")
            if not 0 <= logits <= stop - start:
                raise ArgumentError(f"{span} can give 0 to {stop - start} rows of logits")
            taken.add(row)
            tokens += stop - start
        if tokens > capacity.max_tokens:
            raise ArgumentError(f"a step takes at most {capacity.max_tokens} tokens, got {tokens}")


def spell_out(spans: Sequence[TokenSpan], page_table: np.ndarray) -> Step:
    """With an entry for each token, and every id 0."""
    entries = [
        (0, position, row, position >= stop - logits, position < prompt_length)
        for row, start, stop, prompt_length, logits in spans
        for position in range(start, stop)
    ]
    columns = np.fromiter(itertools.chain.from_iterable(entries), np.int32).reshape(len(entries), -1).T
    no_ids, positions, seats, wants_logits, in_prompt = columns
    return Step(no_ids, positions, seats, wants_logits, page_table, in_prompt)
