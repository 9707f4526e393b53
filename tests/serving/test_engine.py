"""The engine's bookkeeping and sampling, on a stand-in for the launch."""

import random
from collections import Counter

import numpy as np
import pytest
import torch

import etc_cute as etc
from etc_cute.models.decoder.capacity import CHUNK_PAGES, PAGE
from etc_cute.models.decoder.step import Step, cut_chunks
from etc_cute.serving.sampling import Sampler, sample
from tests.serving.toy import VOCABULARY, Toy, toy_continuation, toy_logits


@pytest.mark.parametrize("queued", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_any_traffic_gives_each_request_its_own_continuation(seed, queued):
    draw = random.Random(seed)
    max_batch, pages = draw.choice([1, 3, 128]), draw.choice([5, 40])
    toy, requests = Toy(pages, max_batch=max_batch, max_context=320, queued=queued), []
    while len(requests) < 20 or toy.engine.running or toy.engine.waiting:
        for _ in range(draw.randrange(3) if len(requests) < 20 else 0):
            prompt = draw.choices(range(VOCABULARY), k=draw.choice([1, 5, 63, 64, 65, 300]))
            requests.append(toy.engine.submit(prompt, draw.randint(1, 9)))
        if requests and draw.random() < 0.1:
            toy.engine.cancel(draw.choice(requests))
        toy.engine._step(prompts_first=draw.random() < 0.3, runs_ahead=draw.random() < 0.7)
        assert toy.engine.running <= max_batch
    assert max(toy.sizes) <= max_batch + 128
    for request in requests:
        count = len(request.tokens) if request.finish_reason == "cancelled" else request.max_new_tokens
        assert request.tokens == toy_continuation(request.prompt, count)
    assert sorted(toy.engine._free_pages) == list(range(pages))


def test_the_next_step_is_ready_before_the_wait_and_launched_before_a_token_is_handed_out():
    toy = Toy(queued=True)
    for _ in toy.decoder.stream([[1, 2]], 3):
        toy.log.append("token")
    middle = ["prepare", "wait", "launch", "token"]
    assert toy.log == ["prepare", "launch", *middle, *middle, "wait", "token"]


@pytest.mark.parametrize("temperature", [0.0, 0.9])
@pytest.mark.parametrize("max_batch", [2, 8])
def test_running_ahead_changes_no_token_and_adds_no_launch(temperature, max_batch):
    prompts, outcomes = [[n] * (1 + 40 * n) for n in range(5)], []
    for queued in (False, True):
        toy = Toy(pages=32, stop_tokens=range(6), queued=queued, max_batch=max_batch)
        outcomes.append((toy.decoder.generate(prompts, 12, temperature=temperature, seed=3), toy.sizes))
    assert outcomes[0] == outcomes[1]
    assert len({len(tokens) for tokens in outcomes[0][0]}) > 2


def test_a_launch_ahead_that_fails_loses_no_token_and_no_draw():
    wanted, toy = Toy().decoder.generate([[1]], 6, temperature=1.0, seed=5), Toy(queued=True)
    request = toy.engine.submit([1], 6, temperature=1.0, seed=5)
    toy.engine._step(runs_ahead=True)
    toy.fails = True
    with pytest.raises(etc.DeadlineError):
        toy.engine._step(runs_ahead=True)
    toy.fails = False
    while toy.engine.running:
        toy.engine.step()
    assert [request.tokens] == wanted


def test_128_sequences_decode_in_one_step():
    toy, prompts = Toy(pages=128), [[n % VOCABULARY] * (1 + n % 2) for n in range(128)]
    assert toy.decoder.generate(prompts, 2) == [toy_continuation(prompt, 2) for prompt in prompts]
    assert toy.sizes == [192, 128]


def test_a_long_prompt_does_not_hold_up_decoding():
    toy = Toy(max_batch=2)
    short, _ = toy.engine.submit([1], 9), toy.engine.submit([2] * 400, 1)
    assert [[request for request, _ in toy.engine.step()] for _ in range(3)] == [[short]] * 3


def test_a_full_cache_makes_requests_wait_in_order():
    toy = Toy(pages=2)
    first, large, small = (toy.engine.submit([1] * length, 2) for length in (3, 100, 3))
    order = [request for _ in range(6) for request, _ in toy.engine.step()]
    assert order == [first, first, large, large, small, small]


def test_a_stop_token_ends_a_request_and_is_its_last():
    wanted = toy_continuation([1], 6)
    toy = Toy(stop_tokens=[wanted[2]])
    assert toy.decoder.generate([[1]], 6) == [wanted[: wanted.index(wanted[2]) + 1]]
    assert toy.decoder.generate([[1]], 6, stop_tokens=[]) == [wanted]


def test_tokens_stream_as_they_come_and_closing_frees_the_rest():
    toy = Toy()
    stream = toy.decoder.stream([[1], [2]], 9)
    assert [next(stream), next(stream)] == [(0, *toy_continuation([1], 1)), (1, *toy_continuation([2], 1))]
    assert len(toy.sizes) == 1
    stream.close()
    assert (toy.engine.running, toy.engine.waiting) == (0, 0)


def test_a_stream_loses_nothing_to_another_caller():
    toy = Toy()
    stream = toy.decoder.stream([[1]], 4)
    tokens = [next(stream)[1]]
    toy.decoder.generate([[2]], 6)
    assert tokens + [token for _, token in stream] == toy_continuation([1], 4)


def test_a_step_that_failed_can_be_repeated():
    toy = Toy()
    request, toy.fails = toy.engine.submit([1, 2], 2), True
    with pytest.raises(etc.DeadlineError):
        toy.engine.step()
    toy.fails = False
    while toy.engine.step():
        pass
    assert request.tokens == toy_continuation([1, 2], 2)


def test_a_seed_gives_the_same_tokens_in_any_batch():
    decoder, settings = Toy().decoder, {"max_new_tokens": 12, "temperature": 1.0, "top_p": 0.9}
    together = decoder.generate([[1], [1], [2] * 200], seed=7, **settings)
    assert together[0] != together[1]
    assert together[1:2] == decoder.generate([[1]], seed=8, **settings)
    assert decoder.generate([[1]], 5, temperature=1.0, top_p=1e-9) == [toy_continuation([1], 5)]


def test_every_integer_is_a_seed_of_its_own():
    decoder = Toy().decoder
    drawn = decoder.generate([[1]] * 5, 9, temperature=1.0, seed=-2)
    drawn += [decoder.generate([[1]], 9, temperature=1.0, seed=seed)[0] for seed in (2**64, 10**5000, np.int64(9))]
    assert len(set(map(tuple, drawn))) == 8


def test_a_top_k_of_one_is_greedy_and_one_past_the_vocabulary_is_no_limit():
    decoder, settings = Toy().decoder, {"temperature": 3.0, "seed": 0}
    assert decoder.generate([[1]], 9, top_k=1, **settings) == [toy_continuation([1], 9)]
    assert decoder.generate([[1]], 9, top_k=2**70, **settings) == decoder.generate([[1]], 9, **settings)


@pytest.mark.parametrize("temperature", [0, 0.7])
@pytest.mark.parametrize("bad", [torch.nan, -torch.nan, torch.inf])
def test_logits_that_are_not_finite_fail_their_own_request_alone(temperature, bad):
    toy = Toy(logits_of=lambda ids: toy_logits(ids).index_fill(0, torch.tensor(3), bad) if ids[0] else toy_logits(ids))
    with pytest.raises(etc.ModelError, match="prompt 1: the logits at position 0 are NaN or infinite"):
        toy.decoder.generate([[0], [1]], 3, temperature=temperature)
    assert not toy.decoder.logits([1]).isfinite().all()

    good, broken = (toy.engine.submit([token], 3, temperature=temperature * token) for token in (0, 1))
    with pytest.raises(etc.ModelError, match="NaN"):
        toy.engine.step()
    assert (broken.finish_reason, broken.tokens) == ("error", [])
    toy.engine.submit([1], 3)
    assert toy.decoder.generate([[0]], 3) == [good.tokens] == [toy_continuation([0], 3)]
    assert toy.engine.running == 0


@pytest.mark.parametrize("top_k", [0, 4])
def test_samples_follow_the_distribution_of_transformers(top_k):
    from transformers import TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

    logits, draws = torch.randn(1, 12) * 2, 20000
    scores = TopKLogitsWarper(top_k or 12)(None, TemperatureLogitsWarper(1.5)(None, logits))
    wanted = TopPLogitsWarper(0.8)(None, scores).softmax(dim=1)[0]
    counts = Counter(sample(logits.expand(draws, -1), [Sampler(1.5, 0.8, 0, top_k)] * draws))
    assert set(counts) == set(wanted.nonzero().ravel().tolist())
    assert all(abs(count / draws - wanted[token]) < 0.015 for token, count in counts.items())


@pytest.mark.parametrize(
    ("prompts", "settings", "message"),
    [
        ([[1], []], {}, "at least one token"),
        ([[1], [VOCABULARY]], {}, "id 50 is outside the vocabulary of 50"),
        ([[-1]], {}, "id -1 is outside"),
        ([1, 2], {}, "a prompt must be a list of token ids"),
        ("text", {}, "prompts must be a list of lists"),
        ([[1.5]], {}, "a prompt must be a list of token ids"),
        ([[1] * 300], {"max_new_tokens": 2}, "context of 301, so it can never fit max_context=300"),
        ([[1] * 128], {"max_new_tokens": 2}, "context of 129, so it can never fit cache_tokens=128"),
        ([[1]], {"max_new_tokens": 0}, "max_new_tokens must be"),
        ([[1]], {"temperature": -1}, "temperature must be"),
        ([[1]], {"temperature": float("nan")}, "temperature must be"),
        ([[1]], {"top_p": 0}, "top_p must be"),
        ([[1]], {"temperature": 10**400}, "temperature must be"),
        ([[1]], {"top_k": -1}, "top_k must be"),
        ([[1]], {"top_k": 2.5}, "top_k must be"),
        ([[1]], {"seed": 1.5}, "seed must be"),
        ([[1]], {"seed": "x"}, "seed must be"),
    ],
)
def test_a_bad_request_is_refused_and_leaves_nothing_behind(prompts, settings, message):
    toy = Toy(pages=2, max_context=300)
    with pytest.raises(etc.ArgumentError, match=message):
        toy.decoder.generate(prompts, **settings)
    assert (toy.sizes, toy.engine.waiting) == ([], 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_tokens_chunks_cover_its_keys_once_and_in_order(seed):
    rng, most = np.random.default_rng(seed), CHUNK_PAGES * PAGE
    positions = np.array([0, most - 1, most, *rng.integers(0, 64 * PAGE, 9)])
    table, seats = rng.permutation(3 * 64).reshape(3, 64), rng.integers(0, 3, len(positions))
    chunks = cut_chunks(Step(positions, positions, seats, positions, table))
    slots = (chunks["chunk_pages"][..., None] * PAGE + np.arange(PAGE)).reshape(-1, most)
    spans = {chunks["chunk_rows"][first]: list(range(first, stop)) for first, stop in chunks["split_spans"]}
    assert [number for span in spans.values() for number in span] == list(range(chunks["split_spans"].max()))
    for row, (position, seat) in enumerate(zip(positions, seats, strict=True)):
        own = np.flatnonzero(chunks["chunk_rows"] == row).tolist()
        seen = np.concatenate([slots[number, : chunks["chunk_keys"][number]] for number in own])
        assert seen.tolist() == (table[seat, :, None] * PAGE + np.arange(PAGE)).ravel()[: position + 1].tolist()
        assert spans.get(row) == (own if position >= most else None)
