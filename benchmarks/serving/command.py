"""Compares stock vLLM with both of our routes, through `vllm serve` and `vllm bench serve`."""

from __future__ import annotations

import argparse
import contextlib
import http
import importlib.metadata
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.serving.server import HOST, Server, loopback_environment, serve
from etc_cute.integrations.vllm import ROUTES, SWITCH

STOCK = "stock"
# Of vLLM's results.
TIMES = ("median_ttft_ms", "median_tpot_ms")
# What the experts route logs.
RUNS_EXPERTS, LEAVES_EXPERTS = "etc-cute runs the MoE experts", "etc-cute leaves"


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.serving", description=__doc__)
    add = parser.add_argument
    add("model", nargs="?", default="Qwen/Qwen3-30B-A3B", help="a folder or a hub name")
    add("--engines", nargs="+", choices=(STOCK, *ROUTES), default=[STOCK, *ROUTES])
    add("--batch", type=_count, nargs="+", default=[1, 2, 4, 8, 16, 32, 64, 128], help="requests at a time")
    add(
        "--prompt", type=_count, default=513, help="tokens; with whole pages and one more, a cached prompt costs a step"
    )
    add("--new", type=_count, default=100, help="tokens of each answer")
    add("--ranks", type=_count, default=1, help="GPUs, by tensor parallelism")
    add("--device", choices=("cuda", "sim"), default="cuda", help="the simulator only shows that everything runs")
    add("--sms", type=_count, help="of our kernels")
    add("--output", type=Path, default=Path("build/serving"), help="a folder for the logs and results.json")
    args = parser.parse_args(argv)
    if args.new < 2:
        parser.error("--new must be at least 2, to give a time between tokens")
    return args


def _count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return value


def main(argv: list[str] | None = None) -> int:
    args = parse(argv)
    try:
        version = importlib.metadata.version("vllm")
    except importlib.metadata.PackageNotFoundError:
        sys.exit("This needs vLLM: pip install 'etc-cute[vllm]'")
    os.environ |= loopback_environment() | {SWITCH: ""}
    from etc_cute.checkpoints.files import find_folder

    # Ahead of the clock.
    folder = str(find_folder(args.model, ["*.json", "*.safetensors", "*.txt", "*.jinja", "*.model"]))
    args.output.mkdir(parents=True, exist_ok=True)
    report = {"model": args.model, "vllm": version, "device": _name_device(args.device), "ranks": args.ranks}
    results: dict[str, dict[str, Any]] = {}
    for engine in args.engines:
        print(f"Running {engine}; its log is {args.output / engine}.log", file=sys.stderr)
        try:
            results[engine] = _run(engine, folder, args)
        except (RuntimeError, OSError) as error:
            results[engine] = {"error": str(error)}
        (args.output / "results.json").write_text(json.dumps(report | {"results": results}, indent=1))
    print(f"{args.model}, vLLM {version}, {args.ranks} × {report['device']}, {args.prompt} + {args.new} tokens")
    print(format_results(results, args.batch))
    return any("error" in result for result in results.values())


def _name_device(device: str) -> str:
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        sys.exit("There is no GPU. `make test-vllm` runs this benchmark at a tiny size on the simulator.")
    # In a process of its own, so that this one takes none of the GPU's memory.
    ask = [sys.executable, "-c", "import torch; print(torch.cuda.get_device_name())"]
    return "simulator" if device == "sim" else _check_output(ask)


def _run(engine: str, folder: str, args: argparse.Namespace) -> dict[str, Any]:
    # The client sends its random tokens as text, which can come back as more.
    most, context, log = str(max(args.batch)), str(2 * (args.prompt + args.new)), args.output / f"{engine}.log"
    arguments = ["--max-num-seqs", most, "--max-model-len", context, "--tensor-parallel-size", str(args.ranks)]
    options = {"device": args.device} | ({"sms": args.sms} if args.sms else {})
    if engine == "model":
        options["kernel"] = _build(folder, most, context, args)
    if engine != STOCK:
        arguments += ["--additional-config", json.dumps({"etc_cute": options})]
    if args.device == "sim":
        arguments.append("--enforce-eager")
    start = time.perf_counter()
    with serve(folder, None if engine == STOCK else engine, arguments, log) as server:
        status, answer = server.request("/v1/completions", {"prompt": [1], "max_tokens": 1, "temperature": 0})
        ready_s = time.perf_counter() - start
        if status != http.HTTPStatus.OK:
            raise RuntimeError(f"the first request failed: {answer}")
        if engine == "experts" and (LEAVES_EXPERTS in (said := log.read_text()) or RUNS_EXPERTS not in said):
            raise RuntimeError(f"the model has no experts, or some are left to vLLM; see {log}")
        # The second time, every prompt is in the prefix cache, so that the whole batch decodes together.
        batches = {
            batch: {prompts: _send(server, folder, batch, args, engine) for prompts in ("new", "cached")}
            for batch in args.batch
        }
    return {"batches": batches} | ({"ready_s": ready_s} if args.device == "cuda" else {})


def _build(folder: str, batch: str, context: str, args: argparse.Namespace) -> str:
    path = str(args.output.resolve() / "model.etck")
    command = [sys.executable, "-m", "etc_cute", "build", folder, "-o", path, "--ranks", str(args.ranks)]
    command += ["--max-batch", batch, "--max-context", context]
    if args.device == "cuda":
        ask = "from etc_cute.runtime.devices import find_device; print(find_device('cuda').arch)"
        command += ["--arch", _check_output([sys.executable, "-c", ask])]
    _check_output(command)
    return path


def _check_output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip().rpartition("\n")[2])
    return done.stdout.strip()


def _send(server: Server, folder: str, batch: int, args: argparse.Namespace, engine: str) -> dict[str, Any]:
    """One batch, all at once. The seed makes its prompts."""
    from vllm.benchmarks import serve as bench
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    bench.add_cli_args(parser := FlexibleArgumentParser())
    settings = {"model": folder, "host": HOST, "port": server.port, "dataset-name": "random", "temperature": 0}
    settings |= {"num-prompts": batch, "seed": batch, "random-input-len": args.prompt, "random-output-len": args.new}
    with (args.output / f"{engine}-client.log").open("a") as log, contextlib.redirect_stdout(log):
        result = bench.main(parser.parse_args(["--disable-tqdm", *(f"--{k}={v}" for k, v in settings.items())]))
    if (tokens := result["total_output_tokens"]) != batch * args.new:
        raise RuntimeError(f"a batch of {batch} gave {tokens} tokens, not {batch * args.new}; see {server.log}")
    return {"tokens": tokens} | {name: result[name] for name in TIMES if args.device == "cuda"}


def format_results(results: dict[str, dict[str, Any]], batches: list[int]) -> str:
    lines = [f"{engine} failed: {result['error']}" for engine, result in results.items() if "error" in result]
    done = {engine: result for engine, result in results.items() if "error" not in result}
    if not any("ready_s" in result for result in done.values()):
        for engine, result in done.items():
            tokens = sum(run["tokens"] for runs in result["batches"].values() for run in runs.values())
            lines.append(f"{engine} served {tokens} tokens. The simulator's wall time says nothing of a GPU's speed.")
        return "\n".join(lines)
    rows = {"Launch to the first answer, s": [result["ready_s"] for result in done.values()]}
    for title, prompts, name in (
        ("Per output token, cached prompts", "cached", "median_tpot_ms"),
        ("Per output token, new prompts", "new", "median_tpot_ms"),
        ("To the first token, new prompts", "new", "median_ttft_ms"),
    ):
        for batch in batches:
            rows[f"{title}, batch {batch}, ms"] = [result["batches"][batch][prompts][name] for result in done.values()]
    lines.append(f"{'Measured; medians over the requests':<50}" + "".join(f"{engine:>10}" for engine in done))
    lines += [f"{title:<50}" + "".join(f"{value:10.2f}" for value in values) for title, values in rows.items()]
    return "\n".join(lines)
