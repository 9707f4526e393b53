"""Turns the tokens of a step into the kernel's inputs, and launches it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from etc_cute import abi
from etc_cute.models.decoder.capacity import CHUNK_PAGES, PAGE
from etc_cute.runtime.kernel import BoundKernel

_ALIGNED_WORDS = abi.TENSOR_ALIGNMENT // 4


@dataclass(frozen=True)
class Step:
    """One entry for each token. ``page_table[seats[token]]`` lists the pages of its sequence."""

    ids: np.ndarray
    positions: np.ndarray
    seats: np.ndarray
    wants_logits: np.ndarray
    page_table: np.ndarray


def run_step(kernel: BoundKernel, device: torch.device, step: Step) -> tuple[list[int], torch.Tensor]:
    """Each token's likeliest successor, and the logits of those that want them."""
    slots = step.page_table[step.seats, step.positions // PAGE] * PAGE + step.positions % PAGE
    logit_rows = np.where(step.wants_logits, np.cumsum(step.wants_logits) - 1, -1)
    arrays = {
        "ids": step.ids,
        "positions": step.positions,
        "slots": slots,
        "logit_rows": logit_rows,
        **cut_chunks(step),
    }
    split_chunks = int(arrays["split_spans"].max(initial=0))
    results = kernel(**_upload(arrays, device), split_chunks=split_chunks, logit_count=int(step.wants_logits.sum()))
    kernel.synchronize()
    return results["best"].tolist(), results["scores"]


def cut_chunks(step: Step) -> dict[str, np.ndarray]:
    """Attention's work, longest first. A token's chunks follow from its own position, so no batch changes its bits."""
    pages = step.positions // PAGE + 1
    counts = -(-pages // CHUNK_PAGES)
    order = np.argsort(-step.positions, kind="stable")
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


def _upload(arrays: dict[str, np.ndarray], device: torch.device) -> dict[str, torch.Tensor]:
    """In one copy."""
    starts = np.cumsum([0, *(array.size + -array.size % _ALIGNED_WORDS for array in arrays.values())]).tolist()
    packed = torch.zeros(starts[-1], dtype=torch.int32, device="cpu")
    words = packed.numpy()
    for start, array in zip(starts, arrays.values(), strict=False):
        words[start : start + array.size] = array.ravel()
    packed = packed.to(device)
    places = zip(starts, arrays.items(), strict=False)
    return {name: packed[start : start + array.size].view(array.shape) for start, (name, array) in places}
