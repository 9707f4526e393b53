"""The GPU sweep's logic, on a stand-in for `torch.cuda` whose clock the calls advance."""

import contextlib
import functools
import json
from types import SimpleNamespace

import pytest
import torch

from benchmarks.moe import command, gpu_timer, implementations, measured, options
from benchmarks.moe.plot import draw
from benchmarks.moe.report import report
from benchmarks.moe.results import Results
from benchmarks.moe.triton_launch import Launch
from tests.benchmarks.cases import SMALL, SMALL_OPTIONS

FLUSH_US = 1000


class PretendGpu:
    def __init__(self):
        self.now_us, self.log, self.capturing = 0.0, [], None

    def run(self, name, us, work=lambda: None):
        """As on a GPU, work that is captured runs only when its graph is replayed."""
        if self.capturing is not None:
            self.capturing.append(functools.partial(self.run, name, us, work))
            return
        self.log.append(name)
        self.now_us += us
        work()

    @contextlib.contextmanager
    def graph(self, graph, stream):
        self.capturing = graph.nodes
        yield
        self.capturing = None

    def new_graph(self):
        nodes = []
        return SimpleNamespace(nodes=nodes, replay=lambda: [node() for node in nodes])

    def new_event(self, enable_timing):
        event = SimpleNamespace(elapsed_time=lambda end: (end.us - event.us) / 1000)
        event.record = lambda: setattr(event, "us", self.now_us)
        return event


@pytest.fixture
def gpu(monkeypatch):
    gpu = PretendGpu()
    functions = dict.fromkeys(("Stream", "stream", "synchronize", "set_device"), lambda *_: contextlib.nullcontext())
    functions |= {"graph": gpu.graph, "CUDAGraph": gpu.new_graph, "Event": gpu.new_event}
    for name, function in (functions | {"get_device_name": lambda device: "a pretend GPU"}).items():
        monkeypatch.setattr(torch.cuda, name, function)
    monkeypatch.setattr(gpu_timer, "l2_flusher", lambda device: lambda: gpu.run("flush", FLUSH_US))
    monkeypatch.setattr(options, "find_device", lambda name: SimpleNamespace(tensors_on="cpu"))
    return gpu


@pytest.fixture
def sweep(gpu, monkeypatch, tmp_path):
    """Runs the command on implementations that are functions of `(layer, x)`. The n-th takes 10 n µs a token."""

    def run(functions, *arguments):
        def load(name, layer, most_tokens):
            if isinstance(functions[name], Exception):
                raise functions[name]
            return functools.partial(prepare, name, layer)

        def prepare(name, layer, x):
            y, us = functions[name](layer, x), 10 * (list(functions).index(name) + 1) * len(x)
            return lambda: gpu.run(name, us, lambda: y.copy_(functions[name](layer, x))) or y

        monkeypatch.setattr(measured, "load_on_gpu", load)
        monkeypatch.setattr(command, "why_missing", lambda *_: None)
        path = tmp_path / "rows.json"
        common = [*SMALL_OPTIONS, "--repeats", "4", "--json", str(path), "--impl", ",".join(functions)]
        return command.main([*common, *arguments]), json.loads(path.read_text())

    return run


def right(layer, x):
    return layer(x)


def test_rows_hold_each_graph_s_own_time(sweep, capsys, tmp_path):
    status, rows = sweep({"etc-cute": right, "triton": right}, "--tokens", "1,8", "--plot", str(tmp_path / "a.png"))
    assert status == 0
    assert [(row["routing"], row["tokens"], row["impl"], row["us"], row["kind"]) for row in rows] == [
        (routing, tokens, name, pytest.approx(us * tokens), "measured")
        for routing in ("uniform", "skewed")
        for tokens in (1, 8)
        for name, us in (("etc-cute", 10), ("triton", 20))
    ]
    assert all(0 < row["floor_us"] < row["us_p10"] <= row["us"] <= row["us_p90"] for row in rows)
    printed = capsys.readouterr()
    assert "Measured on a pretend GPU" in printed.out
    assert printed.out.count(" 2.00 |") == 4
    assert "Published" not in printed.out
    assert "[8/8]" in printed.err
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    lines = draw(rows).axes[0].lines
    assert [line.get_label() for line in lines] == ["etc-cute", "triton", "floor"]
    assert list(lines[1].get_ydata()) == pytest.approx([20, 160])


def test_graphs_take_turns_and_each_run_follows_a_flush(gpu):
    graphs = [gpu_timer.capture(functools.partial(gpu.run, name, 5)) for name in "abc"]
    times = gpu_timer.time_interleaved(graphs, 3, gpu_timer.l2_flusher(None))
    assert times == [pytest.approx([5] * 3)] * 3
    assert gpu.log[-18::2] == ["flush"] * 9
    assert "".join(gpu.log[-17::2]) == "abc" + "bca" + "cab"


@pytest.mark.parametrize("factor", [1.1, float("nan")])
def test_a_wrong_output_is_not_timed_and_fails_the_sweep(sweep, gpu, capsys, factor):
    status, rows = sweep({"triton": right, "vllm": lambda layer, x: layer(x) * factor}, "--tokens", "2")
    assert (status, {row["impl"] for row in rows}) == (1, {"triton"})
    assert ("flush", "vllm") not in zip(gpu.log, gpu.log[1:], strict=False)
    assert "- vllm, 2 tokens, skewed: WrongOutputError: relative error" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "expected"), [("sglang", 0), ("etc-cute", 1)])
def test_what_cannot_load_is_listed_and_fails_the_sweep_only_if_it_is_ours(sweep, capsys, name, expected):
    status, rows = sweep({"triton": right, name: OSError("no such library")}, "--tokens", "1")
    assert (status, len(rows)) == (expected, 2)
    assert f"- {name}: OSError: no such library" in capsys.readouterr().out


def test_an_interrupted_sweep_keeps_its_rows(sweep, capsys):
    def interrupted_at_8(layer, x):
        if len(x) == 8:
            raise KeyboardInterrupt
        return layer(x)

    status, rows = sweep({"triton": interrupted_at_8}, "--tokens", "1,8")
    assert (status, [row["tokens"] for row in rows]) == (130, [1])
    assert "| triton |" in capsys.readouterr().out


def test_the_triton_baseline_passes_through_capture_and_replay(gpu, monkeypatch, capsys):
    monkeypatch.setattr(Launch, "on_gpu", lambda launch: gpu.run(launch.name, 3, launch.simulate))
    monkeypatch.setattr(gpu_timer, "WARM_UP_ROUNDS", 0)
    monkeypatch.setattr(gpu_timer, "WARM_UP_CALLS", 1)
    arguments = ["--impl", "triton", "--tokens", "1", "--routing", "uniform", "--repeats", "1"]
    assert command.main([*SMALL_OPTIONS, *arguments]) == 0
    assert "triton, 1 token, uniform: 18.0 µs measured" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # other libraries' imports
def test_the_sweep_on_a_real_gpu(device, tmp_path):
    if device.name == "sim":
        pytest.skip("needs a GPU")
    path = tmp_path / "rows.json"
    assert command.main(["--device", device.name, "--tokens", "1,128", "--repeats", "5", "--json", str(path)]) == 0
    rows = json.loads(path.read_text())
    assert {row["impl"] for row in rows} >= {*implementations.SCHEDULERS, "triton"}
    assert all(row["kind"] == "measured" and row["us"] > row["floor_us"] / 2 for row in rows)


def test_what_cannot_run_is_missing_for_its_reason(monkeypatch):
    monkeypatch.setitem(implementations.PEERS, "vllm", SimpleNamespace(package="no_such_package", adapters=["bf16"]))
    monkeypatch.setitem(implementations.PEERS, "sglang", SimpleNamespace(package="json", adapters=["bf16"]))
    why = functools.partial(implementations.why_missing, sizes=SMALL)
    assert why("vllm", True, "bf16") == "the package no_such_package is not installed"
    assert why("sglang", False, "bf16") == "needs a GPU"
    assert why("sglang", True, "nvfp4") == why("triton", True, "nvfp4") == "is not set up for nvfp4"
    assert why("sglang", True, "bf16") is why("triton", False, "fp8") is why("etc-cute", False, "mxfp4") is None


def test_published_times_stand_apart_and_name_their_source(gpu):
    text = report(Results(options.parse(["--tokens", "3,128"])))
    assert "Published by NVIDIA (ai-dynamo/aiconfigurator" in text
    (line,) = (line for line in text.splitlines() if "vLLM" in line)
    assert [cell.strip() for cell in line.strip("|").split("|")] == ["vLLM 0.19 fused_moe", "211.8"]


@pytest.mark.parametrize(
    ("layer", "times"),
    [
        ("--format fp8", ["126", "180", "169"]),
        ("--format nvfp4", ["72"]),
        ("--format mxfp4 --model gpt-oss-120b", ["279"]),
        ("--format mxfp4", []),
        ("--format fp8 --experts 64", []),
    ],
)
def test_published_times_are_only_those_of_the_same_layer(gpu, layer, times):
    lines = report(Results(options.parse(["--tokens", "128", *layer.split()]))).splitlines()
    assert [line.split("|")[2].strip() for line in lines if line.startswith("|")][2:] == times


@pytest.mark.parametrize(("factor", "right_ones"), [(1.03, {"triton"}), (1.2, set())])
def test_only_others_may_round_quantised_activations_in_their_own_way(sweep, factor, right_ones):
    scaled = dict.fromkeys(("etc-cute", "triton"), lambda layer, x: layer(x) * factor)
    status, rows = sweep({**scaled, "vllm": right}, "--tokens", "2", "--format", "fp8")
    assert (status, {row["impl"] for row in rows}) == (1, {"vllm", *right_ones})
    assert {row["format"] for row in rows} == {"fp8"}
