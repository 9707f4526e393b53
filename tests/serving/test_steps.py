"""The interface for an engine that owns the pages."""

import numpy as np
import pytest
import torch

import etc_cute as etc
from etc_cute.models import TokenSpan
from tests.small_models import LOGIT_TOLERANCE, load, random_ids, reference_logits, row_errors

PAGES = 6
TABLE = np.array([[5, 2], [5, 3], [1, 4]], np.int32)


@pytest.fixture(scope="module")
def decoder(saved, device):
    return load(saved("llama")[0], device, cache_tokens=PAGES * 64)


def run(decoder, spans, ids):
    step = decoder.prepare(spans, TABLE)
    best, logits = step.launch(ids)
    step.wait()
    return best.cpu(), logits.cpu()


def test_a_span_reads_a_page_that_another_fills_in_the_same_step_and_a_recomputed_token_keeps_its_bits(decoder, saved):
    first = random_ids(66)
    second = first[:64] + random_ids(3, seed=1)
    best, logits = run(decoder, [TokenSpan(1, 64, 67, 65, logits=3), TokenSpan(0, 0, 66, 66)], second[64:] + first)
    model = saved("llama")[1]
    wanted = torch.cat([reference_logits(model, second)[64:], reference_logits(model, first)[-1:]])
    assert row_errors(logits, wanted).max() <= LOGIT_TOLERANCE
    assert best[[0, 1, 2, -1]].tolist() == logits.argmax(dim=1).tolist()
    assert torch.equal(run(decoder, [TokenSpan(1, 66, 67, 65)], second[66:])[1][0], logits[2])


@pytest.mark.parametrize(
    ("spans", "table", "message"),
    [
        ([], TABLE, "1 to max_batch=4 spans"),
        ([TokenSpan(0, 0, 1, 1)] * 5, TABLE, "1 to max_batch=4 spans"),
        ([TokenSpan(0, 0, 1, 1), TokenSpan(0, 1, 2, 1)], TABLE, "a row of its own"),
        ([TokenSpan(-1, 0, 1, 1)], TABLE, "a row of its own"),
        ([TokenSpan(0, 1, 1, 1)], TABLE, "is empty"),
        ([TokenSpan(0, 128, 129, 1)], TABLE, "outside the 128 tokens"),
        ([TokenSpan(0, 0, 2, 2, logits=3)], TABLE, "0 to 2 rows of logits"),
        ([TokenSpan(0, 0, 100, 100), TokenSpan(2, 0, 33, 33)], TABLE, "at most 132 tokens, got 133"),
        ([TokenSpan(0, 0, 1.5, 1)], TABLE, "TokenSpan of integers"),
        ([(0, 0, 1, 1, 1)], TABLE, "TokenSpan of integers"),
        ([TokenSpan(0, 0, 1, 1)], TABLE + 1, "the page 6"),
        ([TokenSpan(0, 0, 1, 1)], TABLE - 3, "the page -1"),
        ([TokenSpan(0, 0, 1, 1)], TABLE.tolist(), "NumPy array"),
    ],
)
def test_a_step_that_the_kernel_cannot_take_is_refused(decoder, spans, table, message):
    with pytest.raises(etc.ArgumentError, match=message):
        decoder.prepare(spans, table)


def test_wrong_ids_launch_nothing_and_a_step_is_launched_once(decoder):
    step = decoder.prepare([TokenSpan(2, 0, 2, 2, logits=0)], TABLE)
    for ids in ([1], [1, 203], [-1, 1], [1, 0.5]):
        with pytest.raises(etc.ArgumentError, match="ids"):
            step.launch(ids)
    assert step.launch([1, 202])[1].shape == (0, 203)
    with pytest.raises(etc.ArgumentError, match="only once"):
        step.launch([1, 202])


def test_the_cache_takes_what_the_weights_leave_of_memory_bytes(saved, device):
    folder, page_bytes = saved("llama")[0], 2 * 2 * 64 * 64 * 2
    small, large = (load(folder, device, memory_bytes=2**26 + pages * page_bytes) for pages in (0, 3))
    assert large.cache_tokens - small.cache_tokens == 3 * 64
    assert 0 < 2**26 - small.cache_tokens // 64 * page_bytes - small.kernel.workspace_bytes < 2**21
    with pytest.raises(etc.ArgumentError, match="memory_bytes is 1,000"):
        load(folder, device, memory_bytes=1000)
