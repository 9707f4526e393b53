"""The whole-model route, under vLLM's scheduler."""

import collections
import dataclasses
import inspect
import sys
from unittest import mock

import pytest
import torch
import transformers
from vllm import SamplingParams
from vllm.engine.arg_utils import EngineArgs
from vllm.exceptions import VLLMValidationError

import etc_cute as etc
from etc_cute.integrations.vllm import settings, worker
from etc_cute.models import Decoder
from tests.integrations.vllm.engine.engines import (
    TOLERANCE,
    assert_greedy,
    core_of,
    generate,
    launches,
    reference_logprobs,
    start,
    switched,
    tokens_of,
    worker_of,
)
from tests.small_models import random_ids, reference_logits

# With vLLM's null block. Two sequences of two pages leave none for a third page.
BLOCKS = 5


@pytest.mark.parametrize(("kind", "is_async"), [("qwen3", False), ("qwen3_moe", True)])
def test_each_step_is_one_launch_and_gives_the_tokens_of_transformers(saved, kind, is_async):
    folder, model = saved(kind)
    with start("model", folder, {"strict": True}, async_scheduling=is_async) as llm, launches() as seen:
        results = generate(llm, [random_ids(5), random_ids(9, seed=1)], logprobs=0)
        assert len(seen) == core_of(llm).num_executed_steps == 3
    assert_greedy(results, model)


class TestOneEngine:
    @pytest.fixture(scope="class")
    def llm(self, saved):
        with start("model", saved("llama")[0], {"check": False}, num_gpu_blocks_override=BLOCKS) as llm:
            yield llm

    @pytest.fixture
    def model(self, saved):
        return saved("llama")[1]

    @pytest.fixture
    def steps(self, llm):
        """What the scheduler has sent to the worker."""
        assert llm.reset_prefix_cache()
        ours = worker_of(llm)
        with mock.patch.object(ours, "execute_model", wraps=ours.execute_model) as spy:
            yield lambda: [call.args[0] for call in spy.call_args_list]

    def alone(self, llm, prompts, each, **common):
        results = []
        for prompt, own in zip(prompts, each, strict=True):
            assert llm.reset_prefix_cache()
            results += generate(llm, [prompt], [own], **common)
        return results

    def test_a_long_prompt_is_cut_beside_a_request_that_decodes_and_has_its_logprobs(self, llm, model, steps):
        prompts = [random_ids(3), random_ids(140, seed=1)]
        results = generate(llm, prompts, [{}, {"prompt_logprobs": 2, "max_tokens": 1}], logprobs=2)
        assert [sorted(step.num_scheduled_tokens.values()) for step in steps()[:2]] == [[3, 129], [1, 11]]
        assert_greedy(results, model)
        first, *given = results[1].prompt_logprobs
        assert first is None
        wanted = reference_logprobs(model, prompts[1][:1], prompts[1][1:])
        for entries, row, token in zip(given, wanted, prompts[1][1:], strict=True):
            assert token in entries
            assert {entry.rank for entry in entries.values()} >= {1, 2}
            for each, entry in entries.items():
                assert abs(entry.logprob - row[each]) <= TOLERANCE
                assert (row > row[each] + 2 * TOLERANCE).sum() < entry.rank <= (row > row[each] - 2 * TOLERANCE).sum()

    def test_a_shared_prefix_and_a_preemption_change_no_bit(self, llm, model, steps):
        shared = random_ids(64)
        prompts = [shared + random_ids(62, seed) for seed in (1, 2)]
        each, common = [{}, {"temperature": 1.0, "seed": 7}], {"max_tokens": 5, "logprobs": 0}
        together = generate(llm, prompts, each, **common)
        assert together[1].num_cached_tokens == 64
        assert any(step.preempted_req_ids for step in steps())
        for mine, wanted in zip(together, self.alone(llm, prompts, each, **common), strict=True):
            assert mine.outputs[0].token_ids == wanted.outputs[0].token_ids
            assert mine.outputs[0].logprobs == wanted.outputs[0].logprobs
        assert_greedy(together[:1], model)

    def test_an_abort_leaves_the_others_as_they_are(self, llm):
        engine, prompts = llm.llm_engine, [random_ids(4, seed) for seed in range(2)]
        names = [
            engine.add_request(
                str(number), {"prompt_token_ids": prompt}, SamplingParams(temperature=0, max_tokens=most)
            )
            for number, (prompt, most) in enumerate(zip(prompts, (100, 4), strict=True))
        ]
        while not engine.step():
            pass
        engine.abort_request(names[:1], internal=True)
        results = []
        while engine.has_unfinished_requests():
            results += engine.step()
        assert tokens_of(results[-1:]) == tokens_of(generate(llm, prompts[1:], max_tokens=4))

    def test_sampling_settings_act_on_the_logits_of_transformers(self, llm, model):
        prompt = random_ids(4)
        plain = reference_logits(model, prompt)[-1]
        best = int(plain.argmax())
        each = [
            {"allowed_token_ids": [5, 9], "logprobs": 2, "logprob_token_ids": [3, 4]},
            {"logit_bias": {17: 12.0}, "frequency_penalty": 2.0, "presence_penalty": 2.0},
            {"repetition_penalty": 0.05},
            {"min_tokens": 2, "stop_token_ids": [best, 17], "logit_bias": {17: 30.0}},
        ]
        results = generate(llm, [prompt] * 4, each)
        allowed, biased, repeating, held = tokens_of(results)
        rows = reference_logprobs(model, prompt, allowed)
        assert allowed == [[5, 9][place] for place in rows[:, [5, 9]].argmax(dim=1)]
        assert results[0].outputs[0].logprobs[0].keys() == {allowed[0], 3, 4}
        assert abs(results[0].outputs[0].logprobs[0][4].logprob - rows[0, 4]) <= TOLERANCE
        rows = reference_logprobs(model, prompt, biased)
        rows[:, 17] += torch.tensor([12.0, 8.0, 6.0])
        assert biased == rows.argmax(dim=1).tolist()
        penalty = transformers.RepetitionPenaltyLogitsProcessor(0.05)
        assert repeating[0] == penalty(torch.tensor([prompt]), plain[None]).argmax() != best
        assert not {best, 17} & {*held[:2]}
        assert held[2] == 17

    @pytest.mark.parametrize(
        "setting", [{"top_k": 3}, {"top_p": 0.1}, {"min_p": 0.15}], ids=lambda setting: next(iter(setting))
    )
    def test_samples_come_from_the_tokens_that_transformers_keeps(self, llm, model, setting):
        prompt, (name, value) = random_ids(2), *setting.items()
        warper = getattr(transformers, f"{name.title().replace('_', '')}LogitsWarper")(value)
        kept = warper(None, reference_logits(model, prompt)[-1:] / 0.9)[0].isfinite().nonzero().ravel().tolist()
        (result,) = generate(llm, [prompt], temperature=0.9, max_tokens=1, n=12, seed=0, **setting)
        drawn = collections.Counter(output.token_ids[0] for output in result.outputs)
        assert len(drawn) > 1
        assert drawn.keys() <= set(kept)

    def test_a_request_that_we_cannot_serve_is_refused_and_the_engine_goes_on(self, llm):
        with pytest.raises(VLLMValidationError, match="does not implement thinking_token_budget"):
            generate(llm, [[1]], thinking_token_budget=5)
        assert worker_of(llm).probe_forward() is None
        # No token is left, which is the request's own fault.
        assert len(generate(llm, [[1]], allowed_token_ids=[5], logit_bias={5: -sys.float_info.max}, max_tokens=1)) == 1


def test_logits_that_are_nan_give_an_error_and_no_token(saved):
    with start("model", saved("llama")[0], {"check": False}) as llm:
        worker_of(llm).decoder._bound._weights.given["final_norm"][0] = torch.nan
        with pytest.raises(etc.ModelError, match="position 1 are NaN"):
            generate(llm, [[1, 2]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"block_size": 16}, "block_size=16, only 64"),
        ({"kv_cache_dtype": "fp8"}, "kv_cache_dtype"),
        ({"pipeline_parallel_size": 2}, "pipeline_parallel_size"),
        ({"enable_lora": True}, "enable_lora"),
        ({"hf_overrides": {"rms_norm_eps": 1.0}}, "hf_overrides"),
        ({"logprobs_mode": "processed_logprobs"}, "logprobs_mode"),
        ({"speculative_config": {"method": "ngram", "num_speculative_tokens": 1}}, "speculative_config"),
        ({"runner": "pooling"}, "runner='pooling'"),
        ({"max_num_seqs": 129}, "max_num_seqs is 129, but .* at most 128"),
        ({"max_num_seqs": 2, "max_num_batched_tokens": 131}, "max_num_batched_tokens is 131, but .* at most 130"),
        ({"additional_config": {"etc_cute": {"sm": 3}}}, "no option 'sm'"),
    ],
)
def test_a_setting_that_we_do_not_implement_is_refused_by_name_at_the_start(saved, arguments, message):
    with switched("model"), pytest.raises(etc.ArgumentError, match=message):
        EngineArgs(str(saved("llama")[0]), skip_tokenizer_init=True, **arguments).create_engine_config()


def test_the_settings_that_we_refuse_exist_and_are_off_by_default():
    assert {*settings.ACCEPTED, *settings.REFUSED} <= {field.name for field in dataclasses.fields(EngineArgs)}
    assert [getattr(SamplingParams(), name) for name in settings.REFUSED_IN_REQUESTS] == [None, None]


def test_on_a_gpu_the_worker_takes_its_own_and_keeps_to_vllms_share_of_its_memory(saved):
    """All that differs from the simulator's path, with torch's CUDA calls and the decoder replaced."""
    with switched("model"):
        config = EngineArgs(
            str(saved("llama")[0]), skip_tokenizer_init=True, gpu_memory_utilization=0.5
        ).create_engine_config()
    assert (config.scheduler_config.max_num_seqs, config.scheduler_config.max_num_batched_tokens) == (128, 256)
    one = worker.Worker(config, local_rank=1, rank=0, distributed_init_method="unused")
    replaced = dict.fromkeys(("Decoder", "init_distributed_environment", "trap_on_deadlines"), mock.DEFAULT)
    with (
        mock.patch.multiple(worker, **replaced) as called,
        mock.patch("torch.cuda.set_device") as set_device,
        mock.patch("torch.cuda.mem_get_info", return_value=(9 * 2**30, 10 * 2**30)),
    ):
        one.init_device()
        one.load_model()
        one.compile_or_warm_up_model()
    set_device.assert_called_once_with(gpu := torch.device("cuda", 1))
    called["trap_on_deadlines"].assert_called_once()
    assert called["init_distributed_environment"].call_args.args[-1] == "nccl"
    load = called["Decoder"].from_pretrained.call_args
    inspect.signature(Decoder.from_pretrained).bind(*load.args, **load.kwargs)
    assert load.args[1] == gpu
    assert 0 < 5 * 2**30 - load.kwargs["memory_bytes"] < 2**22
    one.decoder.prepare().launch.assert_called_once()
