"""The host time of an MoE layer's call and of a decode step on the CUDA path, without the driver's own time.

The driver's functions and torch's two stream queries are replaced by ones that return at once, so no GPU is needed.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import json
import statistics
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch

from benchmarks.decode.shapes import CONFIGS
from etc_cute import abi
from etc_cute.checkpoints.config import read_config
from etc_cute.checkpoints.weights import list_weights
from etc_cute.compiler.artifact import DEFAULT_ARCH
from etc_cute.models import Decoder, MoELayer
from etc_cute.models.decoder.capacity import Capacity, pages_for
from etc_cute.models.decoder.kernel import build_kernel
from etc_cute.models.decoder.kv_cache import allocate_cache
from etc_cute.runtime import cuda, devices, driver
from etc_cute.runtime.kernel import Kernel

CALLS, REPEATS = 2000, 25
CONTEXT, STEPS = 32, 400
# PyTorch's work on the logits would be the GPU's, so there are few.
SMALL_SIZES = {"vocab_size": 128, "hidden_size": 128, "moe_intermediate_size": 64, "num_experts": 8, "head_dim": 64}
SMALL_SIZES |= {"num_attention_heads": 8, "num_key_value_heads": 1}


@contextlib.contextmanager
def _without_the_driver() -> Iterator[None]:
    gpu, stream = driver.Gpu(0, "no GPU", DEFAULT_ARCH, abi.B200_SMS, 0, None), SimpleNamespace(cuda_stream=0)
    names = ("cuCtxPushCurrent", "cuCtxPopCurrent", "cuLaunchCooperativeKernel")
    with contextlib.ExitStack() as stack:
        for owner, name, value in (
            (driver, "driver", SimpleNamespace(**dict.fromkeys(names, lambda *_: (0,)))),
            (driver, "load_function", lambda *_: None),
            (driver, "encode_map", lambda *_: bytes(abi.TENSOR_MAP_BYTES)),
            (cuda, "find_gpu", lambda _: gpu),
            (devices._Cuda, "tensors_on", torch.device("cpu")),
            (torch.cuda, "current_stream", lambda _: stream),
            (torch.cuda, "is_current_stream_capturing", lambda: False),
            (torch.cuda, "synchronize", lambda _: None),
            (torch.Tensor, "record_stream", lambda *_: None),
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


def _time_layer() -> None:
    shapes = (128, 2048), (128, 1536, 2048), (128, 2048, 768), (8, 2048)
    *weights, x = (torch.empty(shape, dtype=torch.bfloat16) for shape in shapes)
    layer = MoELayer(*weights, device="cuda")
    others = itertools.cycle([torch.empty_like(x) for _ in range(CALLS)])
    for what, call in (
        ("layer.prepare(x), then each call", layer.prepare(x)),
        ("layer(x)", lambda: layer(x)),
        ("layer(x), at ever new addresses", lambda: layer(next(others))),
    ):
        us = statistics.median(timeit.repeat(call, number=CALLS, repeat=REPEATS)) / CALLS * 1e6
        print(f"{what:<36}{us:6.1f} us")


def _make_decoder() -> Decoder:
    """With as many weights as Qwen3-30B-A3B, but small ones. No kernel runs, so their values do not matter."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.json").write_text(json.dumps(CONFIGS["Qwen/Qwen3-30B-A3B"] | SMALL_SIZES))
        config = read_config(Path(folder), torch.bfloat16)
    model, capacity = config.architecture, Capacity(max_context=CONTEXT + STEPS)
    kernel = Kernel(build_kernel(model, capacity, "balanced", DEFAULT_ARCH))
    cache = allocate_cache(model, capacity.max_batch * pages_for(capacity.max_context), torch.device("cpu"))
    weights = {weight.name: torch.empty(weight.shape, dtype=model.dtype) for weight in list_weights(model)}
    weights["rotations"] = config.rope.table(capacity.max_context)
    return Decoder(config, capacity, kernel, kernel.on("cuda", weights | cache), cache)


def _time_steps(decoder: Decoder, batch: int, temperature: float) -> tuple[float, float]:
    """From the end of a wait to the next launch, while the GPU would be idle; and from there to the next wait."""
    moments: list[tuple[str, float]] = []

    def note(what: str, *_: object) -> tuple[int]:
        moments.append((what, time.perf_counter()))
        return (0,)

    with (
        mock.patch.object(driver.driver, "cuLaunchCooperativeKernel", functools.partial(note, "launch")),
        mock.patch.object(torch.cuda, "synchronize", functools.partial(note, "wait")),
        # The logits, which no kernel writes, must be finite.
        mock.patch.object(torch, "empty", torch.zeros),
    ):
        decoder.generate([[1] * CONTEXT] * batch, STEPS + 1, temperature=temperature, stop_tokens=())
    gaps: dict[str, list[float]] = {"launch": [], "wait": []}
    # The steps in the middle of these decode the whole batch, or nearly so.
    for (_, before), (what, after) in itertools.pairwise(moments[batch : len(moments) - batch // 2]):
        gaps[what].append((after - before) * 1e6)
    return statistics.median(gaps["launch"]), statistics.median(gaps["wait"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.host", description=__doc__)
    parser.add_argument("--batch", type=int, nargs="*", default=[1, 16, 128], help="batch sizes to decode at")
    batches = parser.parse_args().batch
    print("Measured on this host")
    with _without_the_driver():
        _time_layer()
        decoder = _make_decoder() if batches else None
        for batch, (name, temperature) in itertools.product(batches, {"greedy": 0.0, "sampled": 0.6}.items()):
            idle, hidden = _time_steps(decoder, batch, temperature)
            print(
                f"{f'decode step, batch {batch}, {name}':<36}{idle:6.1f} us, and {hidden:.0f} us while the kernel runs"
            )


if __name__ == "__main__":
    main()
