import os
import types

import pytest

from benchmarks.moe import options
from benchmarks.moe.implementations import DEFAULT_SCHEDULER, NAMES
from benchmarks.moe.workload import Sizes
from etc_cute.errors import DeviceError


@pytest.fixture
def no_gpu(monkeypatch):
    def find_device(name):
        raise DeviceError("No NVIDIA driver was found; use the simulator.")

    monkeypatch.setattr(options, "find_device", find_device)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--tokens 0", "'0' is not a positive whole number"),
        ("--tokens 1,,8", "'' is not a positive whole number"),
        ("--tokens 99999999", "must be an integer from 1 to"),
        ("--impl tritn", "'tritn' is not one of etc-cute, "),
        ("--impl vllm", "vllm cannot without a GPU"),
        ("--routing zipf", "'zipf' is not one of uniform, skewed"),
        ("--assumed best", "invalid choice"),
        ("--hidden 100", "multiple of 8"),
        ("--experts 4", "top_k must be an integer from 1 to 4"),
        ("--format int4", "invalid choice"),
        ("--model Qwen4", "invalid choice"),
        ("--format mxfp4 --intermediate 48", "multiples of 32"),
        ("--format nvfp4 --impl triton", "triton is not set up for nvfp4"),
        ("--format fp8 --impl triton --hidden 72", "multiples of 16 for fp8"),
        ("--model gpt-oss-120b --whole-block --impl triton", "triton cannot"),
        ("--model DeepSeek-V3 --whole-block --experts 20", "groups"),
        ("--sms 100000", "sms must be an integer from 1 to"),
        ("--seed -1", "--seed must be from 0 to"),
        ("--repeats 5", "--repeats needs a GPU"),
        ("--device cuda", "No NVIDIA driver"),
        ("--json absent/rows.json", "is not a folder that can be written to"),
        ("--json .", "is not a regular file"),
        ("--plot rows.txt", "does not end in one of .png"),
        ("--json a.png --plot a.png", "name the same file"),
    ],
)
def test_a_bad_option_is_refused(no_gpu, capsys, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        options.parse(arguments.split())
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_with_no_gpu_the_default_is_the_short_sweep(no_gpu):
    chosen = options.parse([])
    assert (chosen.device, chosen.why_device) == ("sim", "No NVIDIA driver was found.")
    assert (chosen.impls[:3], chosen.routings) == (("etc-cute", "triton", "flashinfer-cutlass"), ("uniform",))


def test_with_a_gpu_the_default_is_everything(monkeypatch, capsys):
    monkeypatch.setattr(options, "find_device", lambda name: types.SimpleNamespace(tensors_on="cuda:0"))
    chosen = options.parse([])
    assert (chosen.impls, chosen.routings) == (NAMES, ("uniform", "skewed"))
    assert chosen.tokens == (1, 8, 32, 128, 512, 1024, 2048, 4096)
    chosen = options.parse(["--impl", f"triton,etc-cute/{DEFAULT_SCHEDULER},etc-cute", "--tokens", "8,1,8"])
    assert (chosen.impls, chosen.tokens) == (("etc-cute", "triton"), (1, 8))
    with pytest.raises(SystemExit, match="2"):
        options.parse(["--sms", "4"])
    assert "--sms needs --device sim" in capsys.readouterr().err


def test_a_model_gives_the_sizes_that_are_not_named(no_gpu):
    assert options.parse(["--model", "DeepSeek-V3", "--experts", "8"]).sizes == Sizes(7168, 2048, 8, 8)


def test_weights_that_would_fill_the_host_are_refused_before_they_are_drawn(no_gpu, monkeypatch, capsys):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 4_000_000, "SC_PAGE_SIZE": 4000}.get)
    assert options.parse(["--model", "DeepSeek-V3", "--format", "fp8"]).format == "fp8"
    with pytest.raises(SystemExit, match="2"):
        options.parse(["--model", "DeepSeek-V3"])
    assert "the weights take 22.5 GB of this machine's 16.0" in capsys.readouterr().err
