"""The engines that are compared on a GPU. Each imports its library itself, since that is part of its warm-up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

# Decodes that many tokens for each prompt, greedily and through any stop token, and says how many each got.
Generate = Callable[[list[list[int]], int], list[int]]
OURS = "etc-cute"


def start_ours(model: str, max_batch: int, context: int, **options: Any) -> Generate:
    from etc_cute.models import Decoder

    engine = Decoder.from_pretrained(model, max_batch=max_batch, max_context=context, **options).engine

    def generate(prompts: list[list[int]], count: int) -> list[int]:
        requests = [engine.submit(prompt, count, stop_tokens=()) for prompt in prompts]
        # Otherwise the first would finish before the last began, and the batch would never be full.
        while engine.waiting or engine.running:
            engine.step(prompts_first=True)
        return [len(request.tokens) for request in requests]

    return generate


def start_vllm(model: str, max_batch: int, context: int) -> Generate:
    import vllm

    engine = vllm.LLM(model=model, max_model_len=context, max_num_seqs=max_batch, enable_prefix_caching=False)

    def generate(prompts: list[list[int]], count: int) -> list[int]:
        settings = vllm.SamplingParams(max_tokens=count, temperature=0, ignore_eos=True, detokenize=False)
        results = engine.generate([{"prompt_token_ids": prompt} for prompt in prompts], settings, use_tqdm=False)
        return [len(result.outputs[0].token_ids) for result in results]

    return generate


def start_sglang(model: str, max_batch: int, context: int) -> Generate:
    import sglang

    engine = sglang.Engine(
        model_path=model, context_length=context, max_running_requests=max_batch, disable_radix_cache=True
    )

    def generate(prompts: list[list[int]], count: int) -> list[int]:
        settings = {"max_new_tokens": count, "temperature": 0, "ignore_eos": True}
        results = engine.generate(input_ids=prompts, sampling_params=settings)
        return [result["meta_info"]["completion_tokens"] for result in results]

    return generate


STARTERS: dict[str, Callable[..., Generate]] = {OURS: start_ours, "vllm": start_vllm, "sglang": start_sglang}
