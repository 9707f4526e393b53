"""Reading configs and checkpoints."""

import codecs
import json
import shutil

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

import etc_cute as etc
from etc_cute.checkpoints.config import read_config
from etc_cute.checkpoints.files import find_folder, read_text
from etc_cute.models import Decoder
from tests.checkpoints.memory import peak_while_loading
from tests.small_models import edit_json, make_config, read_weights, save_model


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(("dtype", "shard"), [(torch.bfloat16, "1GB"), (torch.float32, "200KB")])
def test_experts_load_alike_from_any_layout(tmp_path, fused, dtype, shard):
    model = save_model(tmp_path, "qwen3_moe", dtype, max_shard_size=shard, save_original_format=not fused)
    stored = {name for file in tmp_path.glob("*.safetensors") for name in load_file(file)}
    assert ("model.layers.1.mlp.experts.gate_up_proj" in stored) == fused
    assert (len(list(tmp_path.glob("*.safetensors"))) > 1) == (shard == "200KB")
    weights, layer = read_weights(tmp_path), model.model.layers[1]
    attention = layer.self_attn
    wanted = {
        "1.gate_up": layer.mlp.experts.gate_up_proj,
        "1.down": layer.mlp.experts.down_proj,
        "1.qkv": torch.cat([attention.q_proj.weight, attention.k_proj.weight, attention.v_proj.weight]),
        "lm_head": model.lm_head.weight,
    }
    assert all(torch.equal(weights[name], value.bfloat16()) for name, value in wanted.items())


def test_tied_embeddings_are_held_once(saved):
    assert "lm_head" not in read_weights(saved("llama")[0])


def test_a_tied_embedding_may_be_stored_under_either_name_or_both(copy):
    path = copy("llama") / "model.safetensors"
    stored = load_file(path)
    stored["lm_head.weight"] = wanted = stored["model.embed_tokens.weight"].clone()
    for names in (stored, stored.keys() - {"model.embed_tokens.weight"}):
        save_file({name: stored[name] for name in names}, path)
        assert torch.equal(read_weights(path.parent)["embedding"], wanted)


def test_loading_holds_no_second_copy(tmp_path):
    save_model(tmp_path, "llama", changes={"intermediate_size": 8192, "num_hidden_layers": 16})
    assert 0.8 < peak_while_loading(tmp_path) / (tmp_path / "model.safetensors").stat().st_size < 1.3


def test_older_spellings_mean_the_same(copy):
    folder = copy("qwen3_moe")
    path, rope = folder / "config.json", {"rope_type": "default", "rope_theta": 5e5}
    edit_json(path, rope_parameters=rope, dtype="float16", num_experts=None, num_local_experts=6)
    new = read_config(folder)
    edit_json(path, rope_parameters=None, rope_theta=500000, dtype=None, torch_dtype="float16")
    edit_json(path, num_experts=6, num_local_experts=None)
    assert read_config(folder) == new
    assert (new.architecture.dtype, new.architecture.experts) == (torch.float16, 6)
    assert new.rope.frequencies[1] == pytest.approx(5e5 ** (-2 / 64))


@pytest.mark.parametrize(
    "rope",
    [
        {"rope_type": "default"},
        {"rope_type": "linear", "factor": 4.0},
        {"rope_type": "yarn", "factor": 4.0, "mscale": 0.7, "mscale_all_dim": 2.0},
        {"rope_type": "yarn", "factor": None, "original_max_position_embeddings": 512, "truncate": None},
        {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 512},
        {
            "rope_type": "yarn",
            "factor": 4.0,
            "original_max_position_embeddings": 512,
            "truncate": False,
            "beta_fast": 8,
        },
        {
            "rope_type": "llama3",
            "factor": 8.0,
            "low_freq_factor": 1.0,
            "high_freq_factor": 4.0,
            "original_max_position_embeddings": 256,
        },
    ],
)
@pytest.mark.parametrize("beside", [{}, {"original_max_position_embeddings": 128}])
def test_rotations_are_those_of_transformers(tmp_path, rope, beside):
    make_config("llama", rope_parameters=rope | {"rope_theta": 5e5}).save_pretrained(tmp_path)
    path = tmp_path / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | beside))
    config = transformers.AutoConfig.from_pretrained(tmp_path)
    rotary = transformers.models.llama.modeling_llama.LlamaRotaryEmbedding(config)
    wanted = torch.stack(rotary(torch.zeros(1), torch.arange(2048)[None]), dim=2)[0, ..., :32]
    torch.testing.assert_close(read_config(tmp_path).rope.table(2048), wanted, atol=5e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model_type", "mistral"),
        ("model_type", None),
        ("attention_bias", True),
        ("mlp_bias", True),
        ("hidden_act", "gelu"),
        ("is_causal", False),
        ("per_layer_config", {"0": {"rms_norm_eps": 1.0}}),
        ("configuration_files", ["config.5.0.0.json"]),
        ("use_sliding_window", True),
        ("layer_types", ["sliding_attention"] * 2),
        ("quantization_config", {"quant_method": "gptq"}),
        ("rope_scaling", {"type": "dynamic", "factor": 2}),
        ("partial_rotary_factor", 0.5),
        ("head_dim", 96),
        ("hidden_size", 100),
        ("hidden_size", "136"),
        ("num_hidden_layers", 10**9),
        ("num_key_value_heads", 3),
        ("num_experts_per_tok", 7),
        ("rms_norm_eps", -1),
        ("dtype", "float8_e4m3fn"),
        ("vocab_size", None),
    ],
)
def test_a_setting_that_is_wrong_or_not_implemented_is_refused_by_name(copy, name, value):
    folder = copy("qwen3_moe")
    edit_json(folder / "config.json", **{name: value})
    with pytest.raises(etc.ModelError, match=rf"config\.json.*{name}"):
        Decoder.from_pretrained(folder, "sim")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lm_head.weight": torch.ones(203, 192).bfloat16()}, "set tie_word_embeddings to false"),
        ({"model.norm.weight": None}, "lacks the tensor model.norm.weight"),
        ({"model.norm.weight": torch.ones(5)}, r"model.norm.weight has shape \[5\], but config.json calls for \[192\]"),
        ({"model.norm.weight": torch.ones(192, dtype=torch.int8)}, "model.norm.weight has dtype I8"),
        ({"model.layers.0.self_attn.q_proj.bias": torch.ones(5)}, "q_proj.bias, which its config.json gives no use"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(copy, changes, message):
    path = copy("llama") / "model.safetensors"
    save_file({name: value for name, value in (load_file(path) | changes).items() if value is not None}, path)
    with pytest.raises(etc.ModelError, match=message):
        Decoder.from_pretrained(path.parent, "sim")


def test_files_that_are_cut_short_or_absent_are_named(copy):
    folder = copy("llama")
    path, index = folder / "model.safetensors", folder / "model.safetensors.index.json"
    for damage, message in (
        (lambda: path.write_bytes(path.read_bytes()[:-9]), "model.safetensors is missing, cut short or damaged"),
        (path.unlink, "has neither model.safetensors nor"),
        (lambda: index.write_text('{"weight_map": {"a": "gone.safetensors"}}'), "gone.safetensors is missing"),
        (lambda: index.write_text('{"weight_map": {"a": "../b"}}'), "a file in this folder"),
        (lambda: (folder / "config.json").write_text("{"), "config.json is not valid JSON"),
        ((folder / "config.json").unlink, "cannot read .*config.json"),
        (lambda: shutil.rmtree(folder), "is neither a folder nor a hub name"),
    ):
        damage()
        with pytest.raises(etc.ModelError, match=message):
            Decoder.from_pretrained(folder, "sim")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_config_from_windows_reads_like_a_clean_one(copy, encoding):
    folder = copy("llama")
    clean, path = read_config(folder), folder / "config.json"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_config(folder) == clean


def test_text_in_an_unknown_encoding_is_refused(tmp_path):
    path = tmp_path / "prompt.txt"
    path.write_bytes(codecs.BOM_UTF16_BE + "é\r\nb".encode("utf-16-be"))
    assert read_text(path) == "é\nb"
    for encoding in ("cp1252", "utf-16-le"):
        path.write_bytes("a café".encode(encoding))
        with pytest.raises(etc.ModelError, match="save it as UTF-8"):
            read_text(path)


def test_stop_tokens_come_from_the_generation_config_first(copy):
    folder = copy("llama")
    edit_json(folder / "config.json", eos_token_id=2)
    assert read_config(folder).stop_tokens == (2,)
    (folder / "generation_config.json").write_text(json.dumps({"eos_token_id": [5, 6]}))
    assert read_config(folder).stop_tokens == (5, 6)


def test_a_hub_name_is_looked_up_in_the_hubs_own_cache(saved, tmp_path, monkeypatch):
    from huggingface_hub import constants

    assert constants.HF_HUB_OFFLINE
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    repository, commit = tmp_path / "models--someone--small", "0" * 40
    snapshot = shutil.copytree(saved("llama")[0], repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    assert find_folder("someone/small", ["config.json"]) == snapshot
    with pytest.raises(etc.ModelError, match="someone/other is not a folder, and the hub did not give it"):
        find_folder("someone/other", ["config.json"])
