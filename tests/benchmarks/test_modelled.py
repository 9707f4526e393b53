import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.moe import command, triton_moe
from tests.benchmarks.cases import SMALL_OPTIONS

# Python 3.12 warns of a fork beside PyTorch's idle threads, which the workers never use.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
SIMULATED = [*SMALL_OPTIONS, "--device", "sim", "--sms", "4"]


def test_the_command_writes_modelled_rows_and_lists_the_peers(tmp_path):
    path, plot = tmp_path / "rows.json", tmp_path / "rows.svg"
    arguments = [sys.executable, "-m", "benchmarks.moe", *SIMULATED, "--tokens", "1,19", "--json", path, "--plot", plot]
    done = subprocess.run(arguments, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    rows = json.loads(path.read_text())
    assert [(row["impl"], row["tokens"], row["launches"]) for row in rows] == [
        ("etc-cute", 1, 1),
        ("triton", 1, 6),
        ("etc-cute", 19, 1),
        ("triton", 19, 7),
    ]
    for row in rows:
        assert (row["kind"], row["routing"], row["assumed"], row["error"]) == ("modelled", "uniform", "typical", None)
        assert row["us"] == pytest.approx(sum(row["launch_us"].values()))
        assert row["us"] > row["floor_us"] > 0
        assert row["bytes_read"] >= row["min_bytes"]
        assert row["mma_flops"] >= row["useful_flops"]
    assert "Modelled, not measured" in done.stdout
    assert "Modelled, not measured" in plot.read_text()
    assert "- flashinfer-trtllm: needs a GPU" in done.stdout
    assert done.stderr.count("relative error") == 2
    assert "[4/4]" in done.stderr


def test_slow_assumptions_give_a_longer_time_and_verify_gives_the_error(tmp_path):
    rows = {}
    for assumed in ("fast", "slow"):
        path = tmp_path / f"{assumed}.json"
        arguments = ["--impl", "triton", "--tokens", "1", "--verify", "--assumed", assumed, "--json", str(path)]
        assert command.main([*SIMULATED, *arguments]) == 0
        (rows[assumed],) = json.loads(path.read_text())
    assert rows["fast"]["us"] < rows["slow"]["us"]
    assert 0 < rows["fast"]["error"] == rows["slow"]["error"] < 1e-2


@pytest.mark.parametrize("verify", [[], ["--verify"]], ids=str)
def test_a_wrong_output_gets_no_time(monkeypatch, capsys, verify):
    plan = triton_moe.plan
    monkeypatch.setattr(triton_moe, "plan", lambda layer, x: plan(layer, 2 * x))
    assert command.main([*SIMULATED, "--impl", "triton", "--tokens", "1", *verify]) == 1
    printed = capsys.readouterr().out
    assert "WrongOutputError" in printed
    assert "µs" not in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer",
    [
        "--format fp8-channel",
        "--format mxfp4 --model gpt-oss-120b --whole-block --hidden 320 --intermediate 192",
        "--format nvfp4 --model DeepSeek-V3 --whole-block --experts 16",
    ],
)
def test_our_layer_is_right_and_timed_in_each_format_and_block(tmp_path, layer):
    path = tmp_path / "rows.json"
    assert command.main([*SIMULATED, *layer.split(), "--impl", "etc-cute", "--tokens", "3", "--json", str(path)]) == 0
    (row,) = json.loads(path.read_text())
    assert (row["format"], row["launches"]) == (layer.split()[1], 1)
    assert row["bytes_read"] >= row["min_bytes"]
    assert row["mma_flops"] >= row["useful_flops"]
