"""The benchmark's references for whole blocks, against Transformers."""

import pytest
import torch

from benchmarks.moe.workload import Sizes, least_work, make_block, make_layer, make_tokens

pytest.importorskip("transformers")
SIZES = Sizes(hidden=64, intermediate=32, experts=32, top_k=4)


def test_deepseek_v3():
    from transformers.models.deepseek_v3.modeling_deepseek_v3 import DeepseekV3Config, DeepseekV3MoE

    block = make_block("DeepSeek-V3", SIZES)
    config = DeepseekV3Config(hidden_size=64, moe_intermediate_size=32, n_routed_experts=32, num_experts_per_tok=4)
    gate, up = block.shared.gate_up[0].chunk(2)
    weights = {"gate.weight": block.router, "gate.e_score_correction_bias": block.choice_bias}
    weights |= {"experts.gate_up_proj": block.gate_up, "experts.down_proj": block.down}
    shared = {"gate": gate, "up": up, "down": block.shared.down[0]}
    theirs, x = DeepseekV3MoE(config), make_tokens(block, 50, "uniform")
    theirs.load_state_dict(weights | {f"shared_experts.{name}_proj.weight": part for name, part in shared.items()})
    torch.testing.assert_close(block(x), theirs(x.float()))


def test_gpt_oss_with_values_past_its_clamp():
    from transformers.models.gpt_oss.modeling_gpt_oss import GptOssConfig, GptOssMLP

    def interleaved(gate_up):
        return torch.stack(gate_up.chunk(2, -1), -1).flatten(-2)

    block = make_block("gpt-oss-120b", SIZES)
    theirs = GptOssMLP(GptOssConfig(hidden_size=64, intermediate_size=32, num_local_experts=32, num_experts_per_tok=4))
    weights = {"router.weight": block.router, "router.bias": block.router_bias}
    weights |= {"experts.gate_up_proj": interleaved(block.gate_up.mT), "experts.down_proj": block.down.mT}
    weights |= {"experts.gate_up_proj_bias": interleaved(block.gate_up_bias), "experts.down_proj_bias": block.down_bias}
    theirs.load_state_dict(weights)
    x = 5 * make_tokens(block, 50, "uniform")
    torch.testing.assert_close(block(x), theirs(x.float()[None])[0][0], rtol=1e-4, atol=1e-4)


def test_the_floor_counts_a_shared_expert():
    plain, whole = make_layer(SIZES), make_block("DeepSeek-V3", SIZES)
    less, more = (least_work(layer, make_tokens(plain, 1, "uniform")) for layer in (plain, whole))
    assert more.min_bytes - less.min_bytes == more.useful_flops - less.useful_flops == 2 * 3 * 64 * 32
