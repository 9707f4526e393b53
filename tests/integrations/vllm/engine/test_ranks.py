"""Both routes in two processes that vLLM starts."""

import pytest

from tests.integrations.vllm.engine.engines import assert_greedy, assert_logprobs, generate, start
from tests.small_models import random_ids, save_model

SIZES = {"num_hidden_layers": 1, "moe_intermediate_size": 80}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return folder, save_model(folder, "qwen3_moe", changes=SIZES)


def describe_experts(worker):
    layer = worker.get_model().model.layers[0].mlp.experts.routed_experts
    expert_map = None if layer.expert_map is None else layer.expert_map.tolist()
    return type(layer.quant_method).__mro__[1].__name__, [*layer.w2_weight.shape], expert_map


def describe_decoder(worker):
    return worker.decoder.kernel._artifact.ranks, worker.decoder.last_run is not None


@pytest.mark.parametrize(
    ("by_experts", "shape", "maps"),
    [(False, [6, 136, 40], [None, None]), (True, [3, 136, 80], [[0, 1, 2, -1, -1, -1], [-1, -1, -1, 0, 1, 2]])],
    ids=["tensor parallel", "expert parallel"],
)
def test_the_experts_are_shared_out_as_vllm_arranges(small, by_experts, shape, maps):
    with start("experts", small[0], tensor_parallel_size=2, enable_expert_parallel=by_experts) as llm:
        assert_greedy(generate(llm, [random_ids(5)], logprobs=0), small[1])
        assert llm.collective_rpc(describe_experts) == [("OnOurKernel", shape, each) for each in maps]


def test_the_whole_model_runs_on_our_collectives_and_the_ranks_draw_the_same_tokens(small):
    with start("model", small[0], {"check": False}, tensor_parallel_size=2) as llm:
        results = generate(llm, [random_ids(5), random_ids(3)], [{}, {"temperature": 1.5}], logprobs=0)
        assert llm.collective_rpc(describe_decoder) == [(2, True)] * 2
    assert_greedy(results[:1], small[1])
    # Had the ranks gone on from different tokens, these would be off.
    assert_logprobs(results[1], small[1])
