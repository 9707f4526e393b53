"""The kernel against Transformers. On the simulator every launch is checked, in a hostile order."""

import pytest
import torch

from etc_cute.models.decoder.capacity import CHUNK_PAGES, PAGE
from tests.small_models import (
    KINDS,
    assert_logits_match,
    load,
    make_config,
    make_model,
    random_ids,
    reference_logits,
    row_errors,
    save_model,
)

FAST = {("qwen3", "balanced"), ("qwen3_moe", "dynamic"), ("llama", "balanced")}
CASES = [
    pytest.param(kind, scheduler, marks=[] if (kind, scheduler) in FAST else [pytest.mark.slow])
    for kind in KINDS
    for scheduler in ("balanced", "static", "dynamic")
]


def poison(decoder):
    for cache in decoder._cache.values():
        cache.fill_(torch.nan)


def assert_request_matches(request, model):
    assert_logits_match(request.logits, model, request.prompt + request.tokens[:-1])
    assert request.tokens == request.logits[len(request.prompt) - 1 :].argmax(dim=1).tolist()


@pytest.mark.parametrize(("kind", "scheduler"), CASES)
def test_logits_match_while_sequences_join_and_leave(saved, device, kind, scheduler):
    folder, model = saved(kind)
    decoder = load(folder, device, scheduler=scheduler, cache_tokens=3 * PAGE)
    poison(decoder)
    engine, requests, running = decoder.engine, [], []
    # The last waits for a page, and gets one that another has used.
    arrivals = [[(9, 4), (1, 2)], [(5, 3), (3, 2)], [], []]
    for joining in arrivals:
        for length, count in joining:
            requests.append(engine.submit(random_ids(length, seed=length), count, keep_logits=True))
        running.append(len(engine.step()))
    assert running == [2, 3, 3, 3]
    for request in requests:
        assert request.finish_reason == "length"
        assert_request_matches(request, model)


def test_contexts_around_a_page_see_nothing_of_unused_slots(saved, device):
    folder, model = saved("llama")
    decoder = load(folder, device, cache_tokens=2 * PAGE)
    poison(decoder)
    request = decoder.engine.submit(random_ids(PAGE - 1), 3, keep_logits=True)
    while decoder.engine.step():
        pass
    assert len(request.logits) == PAGE + 1
    assert_request_matches(request, model)


def test_a_batch_and_the_number_of_sms_change_no_bit(saved, device):
    folder, _ = saved("llama")
    ids, engine = random_ids(4), load(folder, device, sms=5, seed=1).engine
    requests = [engine.submit(prompt, 1, keep_logits=True) for prompt in (random_ids(15, seed=1), ids)]
    engine.step()
    assert torch.equal(requests[1].logits, load(folder, device, sms=1).logits(ids))


@pytest.mark.slow
def test_a_wide_model_with_split_heads_and_a_shared_out_router_matches_at_any_batch(tmp_path, device):
    """1096 columns fill no whole pass, and 11 experts no whole stage. 77 tokens are more than one wave of `heads`."""
    sizes = {"hidden_size": 1096, "num_attention_heads": 12, "num_key_value_heads": 3, "num_experts": 11}
    model = save_model(tmp_path, "qwen3_moe", changes=sizes | {"num_hidden_layers": 1, "moe_intermediate_size": 16})
    decoder, ids = load(tmp_path, device), random_ids(77)
    logits = decoder.logits(ids)
    assert {"0.heads", "fetch_chosen"} <= {call.name for call in decoder.kernel._artifact.calls}
    assert_logits_match(logits, model, ids)
    assert torch.equal(decoder.logits(ids[:2]), logits[:2])


def test_greedy_generation_gives_the_tokens_of_transformers(saved, device):
    folder, model = saved("qwen3")
    prompts = [[1, 2, 3], [4, 5]]
    wanted = [model.generate(torch.tensor([p]), max_new_tokens=3, do_sample=False)[0, len(p) :] for p in prompts]
    assert load(folder, device).generate(prompts, max_new_tokens=3) == [tokens.tolist() for tokens in wanted]


@pytest.mark.slow
def test_a_long_prompt_goes_through_flash_attention_and_what_follows_splits_its_own(saved, device):
    folder, model = saved("qwen3")
    decoder = load(folder, device, strict=False, seed=None) if device.name == "sim" else load(folder, device)
    poison(decoder)
    request = decoder.engine.submit(random_ids(CHUNK_PAGES * PAGE + 20), 3, keep_logits=True)
    while not request.finish_reason:
        decoder.engine.step()
    assert_request_matches(request, model)


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["hybrid", "unfused"])
def test_fp16_with_dense_and_expert_layers_and_sixteen_heads_to_a_key(tmp_path, device, scheduler):
    changes = {"num_hidden_layers": 3, "mlp_only_layers": [1], "num_attention_heads": 16, "norm_topk_prob": False}
    model, ids = save_model(tmp_path, "qwen3_moe", torch.float16, changes), random_ids(6)
    logits = load(tmp_path, device, scheduler=scheduler).logits(ids)
    assert row_errors(logits, reference_logits(model, ids)).max() <= 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Qwen/Qwen3-32B", "Qwen/Qwen3-30B-A3B"])
def test_one_layer_at_real_sizes_matches(tmp_path, device, name):
    from benchmarks.decode.shapes import CONFIGS

    sizes = CONFIGS[name] | {"num_hidden_layers": 1, "vocab_size": 1000}
    model, ids = make_model(make_config(sizes.pop("model_type"), **sizes)), random_ids(3)
    wanted = reference_logits(model, ids)
    model.bfloat16().save_pretrained(tmp_path)
    del model
    assert row_errors(load(tmp_path, device, sms=None).logits(ids), wanted).max() <= 1e-2
