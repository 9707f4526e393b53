"""`etc-cute build`, `etc-cute generate`, and the kernels that pass between them."""

import dataclasses
import json
import shutil
import subprocess
import sys

import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers

import etc_cute as etc
from benchmarks.decode.shapes import CONFIGS
from etc_cute import cli
from etc_cute.checkpoints.config import read_architecture, read_config
from etc_cute.checkpoints.settings import Settings
from etc_cute.compiler.blueprint import make_blueprint
from etc_cute.compiler.storage import load_artifact, save_artifact
from etc_cute.models import Decoder
from etc_cute.models.decoder.capacity import Capacity
from etc_cute.models.decoder.graph import step_graph
from etc_cute.models.decoder.kernel import STEP_VERSION, read_kernel
from tests.quantized_models import save_quantized
from tests.small_models import LIMITS, SMALL, make_config

PROMPT = [7, 8, 9]


@pytest.fixture(scope="module")
def built(saved, tmp_path_factory):
    """From a folder that has nothing but the config."""
    folder = tmp_path_factory.mktemp("config")
    shutil.copy(saved("llama")[0] / "config.json", folder)
    limits = [f"--{name.replace('_', '-')}={value}" for name, value in LIMITS.items()]
    assert cli.main(["build", str(folder), "-o", str(folder / "llama.etck"), *limits]) == 0
    return folder / "llama.etck"


@pytest.fixture(scope="module")
def with_tokenizer(saved, tmp_path_factory):
    folder = shutil.copytree(saved("llama")[0], tmp_path_factory.mktemp("text") / "llama")
    tokenizer = Tokenizer(models.WordLevel({f"w{n}": n for n in range(SMALL["vocab_size"])}, unk_token="w0"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(folder / "tokenizer.json"))
    return folder


def continuation(saved):
    return saved("llama")[1].generate(torch.tensor([PROMPT]), max_new_tokens=2, do_sample=False)[0, 3:].tolist()


def run_without_the_dsl(statement, *arguments):
    """And without Transformers."""
    program = f"import sys; sys.modules['cutlass'] = sys.modules['transformers'] = None; {statement}"
    done = subprocess.run([sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_built_kernel_continues_a_prompt_without_the_dsl(saved, built, with_tokenizer):
    (prompt := with_tokenizer / "prompt.txt").write_bytes("w7 w8\r\nw9\r\n".encode("utf-16"))
    options = ["--kernel", built, "--prompt-file", prompt, "--max-new-tokens=2", "--device=sim", "--sms=3"]
    text = run_without_the_dsl("from etc_cute.cli import main; sys.exit(main())", "generate", with_tokenizer, *options)
    assert text == " ".join(f"w{token}" for token in continuation(saved)) + "\n"


def test_a_chat_goes_through_the_template_and_a_top_k_of_one_is_greedy(saved, built, with_tokenizer, tmp_path, capsys):
    folder = shutil.copytree(with_tokenizer, tmp_path / "chat")
    template = "{% for m in messages %}{{ m.content }} {% endfor %}{% if add_generation_prompt %}w9{% endif %}"
    (folder / "chat_template.jinja").write_text(template)
    options = "--system w7 --prompt w8 --temperature 9 --top-k 1 --max-new-tokens 1 --device sim --sms 3"
    assert cli.main(["generate", str(folder), "--kernel", str(built), *options.split()]) == 0
    printed = capsys.readouterr()
    assert "Continuing 3 tokens" in printed.err
    assert printed.out == f"w{continuation(saved)[0]}\n"


def test_the_disk_cache_does_the_same_unasked(saved, built):
    model = f"Decoder.from_pretrained(sys.argv[1], 'sim', sms=3, **{LIMITS})"
    statement = f"from etc_cute.models import Decoder; print({model}.generate([{PROMPT}], 2)[0])"
    assert json.loads(run_without_the_dsl(statement, saved("llama")[0])) == continuation(saved)


def test_a_kernel_that_does_not_fit_is_refused_by_name(saved, built, tmp_path):
    folder, artifact = saved("llama")[0], load_artifact(built)
    (tmp_path / "short").write_bytes(built.read_bytes()[:-200])
    save_artifact(dataclasses.replace(artifact, model=None), tmp_path / "plain")
    save_artifact(dataclasses.replace(artifact, model={"decoder": STEP_VERSION + 1}), tmp_path / "newer")
    for model, kernel, options, message in (
        (folder, tmp_path / "short", {}, "short is cut short"),
        (folder, tmp_path / "plain", {}, "plain is a kernel, but not a decoder's"),
        (folder, tmp_path / "newer", {}, f"newer has decoder version {STEP_VERSION + 1}, newer than"),
        (saved("qwen3")[0], built, {}, "llama.etck is for another model: its hidden is 192, not 136"),
        (folder, built, {"dtype": torch.float16}, "its dtype is bfloat16, not float16"),
        (folder, built, {"max_batch": 5}, "max_batch=5, but .*llama.etck was built for at most 4"),
        (folder, built, {"scheduler": "dynamic"}, "built already"),
    ):
        with pytest.raises(etc.Error, match=message):
            Decoder.from_pretrained(model, "sim", kernel=kernel, **options)
    with pytest.raises(etc.ArtifactError, match="for the architecture sm_100a, but this GPU is sm_103a"):
        read_kernel(built, read_config(folder).architecture, "sm_103a")
    with pytest.raises(etc.ArtifactError, match="built with --ranks 1, but there are 2"):
        read_kernel(built, read_config(folder).architecture, None, ranks=2)


def test_a_16_bit_kernel_refuses_quantised_weights_even_if_it_is_older_than_they(saved, built, tmp_path):
    artifact = load_artifact(built)
    del artifact.model["architecture"]["packings"]
    save_artifact(artifact, tmp_path / "older")
    save_quantized(tmp_path / "model", "ct FP8", "llama", {})
    assert Decoder.from_pretrained(saved("llama")[0], "sim", kernel=tmp_path / "older").max_batch == 4
    for kernel in (built, tmp_path / "older"):
        with pytest.raises(
            etc.ArtifactError, match=r"takes the weight 0\.qkv in 16 bits, but the checkpoint has it in fp8"
        ):
            Decoder.from_pretrained(tmp_path / "model", "sim", kernel=kernel)


def test_a_built_kernel_serves_smaller_limits(saved, built):
    decoder = Decoder.from_pretrained(saved("llama")[0], "sim", max_context=10, kernel=built)
    assert (decoder.max_batch, decoder.max_context, decoder.cache_tokens) == (4, 10, 4 * 64)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("build {} -o {}/absent/file", "cannot write"),
        ("build {} -o {}/file --max-batch 129", "max_batch must be an integer from 1 to 128"),
        ("build {} -o {}/file --scheduler best", "the scheduler must be"),
        ("build {} -o {}/file --ranks 2", "3 attention heads do not divide among 2 ranks"),
        ("generate {} --prompt=", "the prompt is empty"),
        ("generate {} --prompt w1 --top-p 2", "top_p must be"),
        ("generate {} --prompt w1 --chat", "has no chat template"),
        ("generate {} --prompt-file {}/absent", "cannot read"),
        ("generate {}/absent --prompt w1", "neither a folder nor a hub name"),
    ],
)
def test_the_commands_refuse_bad_input_in_one_line(with_tokenizer, capsys, arguments, message):
    assert cli.main([word.format(with_tokenizer) for word in arguments.split()]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("kind", ["qwen3", "qwen3_moe"])
def test_code_does_not_grow_with_depth_and_layers_share_their_buffers(kind):
    def blueprint(layers):
        model = read_architecture(Settings(make_config(kind, num_hidden_layers=layers).to_dict(), kind))
        return make_blueprint(step_graph(model, Capacity()), etc.schedulers.resolve("static"), 0)

    few, many = blueprint(3), blueprint(12)
    assert (many.shared.bodies, many.shared.wirings) == (few.shared.bodies, few.shared.wirings)
    # No event says when a layer's prefetches have ended, so it keeps what they read to itself.
    read = ("attention_norm.residual", "logits")
    kept = sum(place.bytes for tensor, place in many.memory.placements.items() if tensor.name.endswith(read))
    assert many.workspace_bytes - kept * (kind == "qwen3_moe") < 1.25 * few.workspace_bytes


def test_the_next_layers_weights_move_before_this_layer_ends(saved, built):
    decoder = Decoder.from_pretrained(saved("llama")[0], "sim", kernel=built, sms=16, timing=True, record=True)
    decoder.generate([[1]], 1)
    calls, current, early, ends = decoder.timeline().calls, {}, [], []
    for mark in decoder.last_run.marks:
        if mark.name == "task":
            current[mark.cta, mark.warp] = calls[mark.values[0]]
        elif (mark.name, current.get((mark.cta, mark.warp))) == ("prefetched", "1.qkv"):
            early.append(mark.clock)
        elif (mark.name, current.get((mark.cta, mark.warp))) == ("finished", "0.down"):
            ends.append(mark.clock)
    assert min(early) < max(ends)


OTHER_SIZES = {
    "Qwen3-235B-A22B": CONFIGS["Qwen/Qwen3-30B-A3B"]
    | {"hidden_size": 4096, "moe_intermediate_size": 1536, "num_attention_heads": 64, "num_hidden_layers": 4},
    "the widest": CONFIGS["Qwen/Qwen3-32B"] | {"hidden_size": 8192, "num_hidden_layers": 4},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ranks"), [*((name, 1) for name in CONFIGS | OTHER_SIZES), *zip(CONFIGS, (4, 8), strict=True)]
)
def test_real_sizes_build_with_no_spills(tmp_path, name, ranks):
    (tmp_path / "config.json").write_text(json.dumps((CONFIGS | OTHER_SIZES)[name]))
    assert cli.main(["build", str(tmp_path), "-o", str(tmp_path / "kernel"), f"--ranks={ranks}"]) == 0
    kernel = etc.load(tmp_path / "kernel")
    assert kernel.resources.spill_bytes == 0
    assert kernel.workspace_bytes < 2**28


def test_only_a_cold_start_of_the_moe_command_compiles_and_needs_the_dsl(capsys):
    arguments = [
        "moe",
        "--tokens",
        "1",
        "--hidden",
        "64",
        "--intermediate",
        "40",
        "--experts",
        "3",
        "--top-k",
        "2",
        "--device",
        "sim",
        "--sms",
        "2",
    ]
    assert cli.main(arguments) == 0
    assert "Compiling a kernel for sm_100a" in capsys.readouterr().err
    warm = run_without_the_dsl("from etc_cute.cli import main; sys.stderr = sys.stdout; sys.exit(main())", *arguments)
    assert "OK" in warm and "Compiling" not in warm
