"""Starts engines in this process, and holds their results against Transformers."""

import contextlib
import os
from unittest import mock

import torch
from vllm import LLM, SamplingParams
from vllm.distributed import cleanup_dist_env_and_memory

from etc_cute.integrations import vllm as plugin
from etc_cute.runtime.simulated import SimulatedLauncher
from tests.small_models import reference_logits

SIMULATOR = {"device": "sim", "sms": 3, "check": True, "seed": 0}
LIMITS = {"max_num_seqs": 4, "max_model_len": 256}
# Of a log-probability. The logits have unit variance, so this is the tolerance of their rows at 4 deviations.
TOLERANCE = 0.08


@contextlib.contextmanager
def switched(route):
    with mock.patch.dict(os.environ, {plugin.SWITCH: route or ""}):
        # vLLM calls it only once in a process.
        plugin.register()
        yield


@contextlib.contextmanager
def start(route, folder, options=None, **arguments):
    arguments = LIMITS | {"skip_tokenizer_init": True, "enforce_eager": True} | arguments
    try:
        with switched(route):
            llm = LLM(str(folder), additional_config={"etc_cute": SIMULATOR | (options or {})}, **arguments)
        try:
            yield llm
        finally:
            llm.llm_engine.engine_core.shutdown()
    finally:
        cleanup_dist_env_and_memory()


def core_of(llm):
    return llm.llm_engine.engine_core.engine_core


def worker_of(llm):
    return core_of(llm).model_executor.driver_worker.worker


def generate(llm, prompts, settings=None, **common):
    """``settings`` has each prompt's own."""
    params = [
        SamplingParams(**{"temperature": 0, "max_tokens": 3} | common | own) for own in settings or [{}] * len(prompts)
    ]
    return llm.generate([{"prompt_token_ids": prompt} for prompt in prompts], params, use_tqdm=False)


def tokens_of(results):
    return [list(result.outputs[0].token_ids) for result in results]


@contextlib.contextmanager
def launches():
    """Gives a list of the launchers that have run a kernel on the simulator, one entry for each launch."""
    seen, launch = [], SimulatedLauncher._launch

    def note(launcher, *arguments):
        seen.append(launcher)
        launch(launcher, *arguments)

    with mock.patch.object(SimulatedLauncher, "_launch", note):
        yield seen


def reference_logprobs(model, prompt, tokens):
    """A row for each of ``tokens``."""
    return reference_logits(model, prompt + tokens)[len(prompt) - 1 : -1].log_softmax(dim=1)


def assert_logprobs(result, model):
    """Of its own tokens, so it needs ``logprobs``. Gives how far each is below Transformers' likeliest."""
    tokens, logprobs = list(result.outputs[0].token_ids), result.outputs[0].logprobs
    wanted = reference_logprobs(model, result.prompt_token_ids, tokens)
    of_tokens = wanted[range(len(tokens)), tokens]
    given = torch.tensor([each[token].logprob for each, token in zip(logprobs, tokens, strict=True)])
    torch.testing.assert_close(given, of_tokens, atol=TOLERANCE, rtol=0)
    return wanted.amax(dim=1) - of_tokens


def assert_greedy(results, model):
    """Each token is Transformers' own, or ties with it."""
    assert max(assert_logprobs(result, model).max() for result in results) <= TOLERANCE
