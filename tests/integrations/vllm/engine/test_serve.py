"""`vllm serve` on the whole-model route, from the `openai` client."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import torch
import transformers
from huggingface_hub import snapshot_download

from benchmarks.serving.server import HOST, serve
from etc_cute.cli import main
from tests.integrations.vllm.engine import stalling
from tests.integrations.vllm.engine.engines import TOLERANCE, reference_logprobs
from tests.serving.test_real_weights import CHAT, COUNT, MODEL, _hub  # noqa: F401 (a fixture)
from tests.small_models import random_ids, save_model
from tests.small_tokenizers import byte_level, save_tokenizer

WITH_IDS = {"return_token_ids": True}


def options(**given):
    return ["--additional-config", json.dumps({"etc_cute": {"device": "sim", "sms": 3} | given})]


def client_of(server):
    return openai.OpenAI(base_url=f"http://{HOST}:{server.port}/v1", api_key="none", max_retries=0, timeout=3600)


def metric(server, name):
    return sum(map(float, re.findall(rf"^vllm:{name}\S* (\S+)$", server.request("/metrics")[1], re.MULTILINE)))


class TestOneServer:
    """In order: the last test ends the server."""

    @pytest.fixture(scope="class")
    def small(self, tmp_path_factory):
        folder = tmp_path_factory.mktemp("served")
        model = save_model(folder, "llama", changes={"vocab_size": 260, "num_hidden_layers": 1, "eos_token_id": 259})
        save_tokenizer(folder, byte_level(), eos_token="<|endoftext|>")
        return folder, model

    @pytest.fixture(scope="class")
    def server(self, small):
        folder, kernel = str(small[0]), str(small[0] / "kernel.etck")
        assert not main(["build", folder, "-o", kernel, "--max-batch", "4", "--max-context", "256"])
        arguments = [*options(kernel=kernel, deadline=0.05), "--num-gpu-blocks-override", "5"]
        arguments += ["--worker-extension-cls", f"{stalling.__name__}.StallingExtension"]
        with serve(folder, "model", arguments, small[0] / "log", {"ETC_CUTE_CACHE": f"{folder}/kernels"}) as server:
            yield server

    @pytest.fixture
    def complete(self, server, small):
        def complete(prompt, most, stream=False, **others):
            settings = {"max_tokens": most, "temperature": 0, "stream": stream, "extra_body": WITH_IDS | others}
            return client.completions.create(model=str(small[0]), prompt=prompt, **settings)

        with client_of(server) as client:
            yield complete

    def test_a_saved_kernel_gives_the_limits_and_nothing_is_compiled(self, server, complete, small):
        prompt = random_ids(3)
        tokens = complete(prompt, 2).choices[0].token_ids
        wanted = reference_logprobs(small[1], prompt, tokens)
        assert (wanted.amax(dim=1) - wanted[range(2), tokens]).max() <= TOLERANCE
        assert json.loads(server.request("/v1/models")[1])["data"][0]["max_model_len"] == 256
        assert not (small[0] / "kernels").exists()

    def test_clients_that_share_a_prefix_are_preempted_or_disconnect_get_the_tokens_of_each_alone(
        self, server, complete
    ):
        prompts = [random_ids(64) + random_ids(60, seed) for seed in (1, 2)]
        with ThreadPoolExecutor() as threads, complete([1, 2], 200, stream=True, ignore_eos=True) as leaving:
            next(leaving)
            answers = [threads.submit(complete, prompt, 10, ignore_eos=True) for prompt in prompts]
            while metric(server, "num_requests_running") < 3 and not any(each.done() for each in answers):
                time.sleep(0.1)
            leaving.close()
            together = [answer.result().choices[0].token_ids for answer in answers]
        assert metric(server, "prefix_cache_hits_total") >= 64
        assert metric(server, "num_preemptions_total") >= 1
        # The one that left has not gone on to its 200 tokens.
        assert metric(server, "num_requests_running") == 0
        assert metric(server, "generation_tokens_total") < 100
        for salt, (prompt, tokens) in enumerate(zip(prompts, together, strict=True)):
            assert complete(prompt, 10, ignore_eos=True, cache_salt=str(salt)).choices[0].token_ids == tokens

    def test_a_grammar_and_bad_words_are_followed(self, complete):
        assert re.fullmatch(r"[xy]\d!", complete([1], 8, structured_outputs={"regex": r"[xy][0-9]!"}).choices[0].text)
        letter = complete([1], 1, structured_outputs={"choice": ["x", "y"]}).choices[0].text
        other = complete([1], 1, structured_outputs={"choice": ["x", "y"]}, bad_words=[letter]).choices[0].text
        assert {letter, other} == {"x", "y"}

    def test_a_setting_that_we_do_not_implement_is_the_clients_error(self, complete):
        with pytest.raises(openai.BadRequestError, match="does not implement thinking_token_budget"):
            complete([1], 1, thinking_token_budget=5)

    def test_a_deadline_reaches_the_client_as_an_error_and_not_as_text(self, server, complete):
        tokens = []
        with pytest.raises(openai.APIError), complete(stalling.STALLING_PROMPT, 5, stream=True) as stream:
            for chunk in stream:
                tokens += chunk.choices[0].token_ids
        assert len(tokens) <= 1
        assert "DeadlineError" in server.log.read_text()


@pytest.mark.usefixtures("_hub")
def test_a_trained_llama_streams_a_chat_with_the_tokens_of_transformers(tmp_path):
    folder = snapshot_download(MODEL, allow_patterns=["*.json", "*.safetensors", "*.txt"])
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    inputs = tokenizer.apply_chat_template(CHAT, add_generation_prompt=True, return_tensors="pt")
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    wanted = model.generate(**inputs, max_new_tokens=COUNT, do_sample=False)[0, inputs["input_ids"].shape[1] :].tolist()

    arguments = [*options(), "--max-num-seqs", "1", "--max-model-len", "64", "--served-model-name", MODEL]
    with serve(folder, "model", arguments, tmp_path / "log") as server, client_of(server) as client:
        settings = {"max_tokens": COUNT, "temperature": 0, "stream": True, "extra_body": WITH_IDS}
        pieces = [chunk.choices[0] for chunk in client.chat.completions.create(model=MODEL, messages=CHAT, **settings)]
    assert [token for piece in pieces for token in getattr(piece, "token_ids", None) or ()] == wanted
    assert "".join(piece.delta.content or "" for piece in pieces) == tokenizer.decode(wanted)
