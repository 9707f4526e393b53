"""`etc-cute moe`."""

from __future__ import annotations

import argparse
import contextlib
import os
from pathlib import Path
from typing import Any

import torch

from etc_cute import schedulers
from etc_cute.cli.choices import DTYPES, choose_device
from etc_cute.cli.progress import SimulationBar, step
from etc_cute.errors import ArgumentError
from etc_cute.models import MoELayer
from etc_cute.models.moe_checks import check_shape
from etc_cute.models.moe_graph import MoEShape
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, random_weights
from etc_cute.runtime.devices import find_device

MAX_TOKENS = 4096
EXIT_MISMATCH = 1


def run(args: argparse.Namespace) -> int:
    shape = MoEShape(
        args.hidden,
        args.intermediate,
        args.experts,
        args.top_k,
        DTYPES[args.dtype],
        max(args.tokens, MAX_TOKENS),
    )
    check_shape(shape)
    schedulers.check(args.scheduler)
    name, reason = choose_device(args)
    bar = SimulationBar()
    options: dict[str, Any] = {"sms": args.sms, "check": args.check}
    if name == "sim":
        options |= {"seed": args.seed, "progress": bar}
    device = find_device(name, **options)
    if args.timeline is not None:
        options |= _timeline_options(args, name)
    print(
        f"MoE layer: {args.tokens} tokens, hidden {shape.hidden}, intermediate {shape.intermediate}, "
        f"{shape.experts} experts, top-{shape.top_k}, {args.dtype}, {args.scheduler} scheduler"
    )
    print(f"Device: {device}. {reason}".strip(), flush=True)

    with step("Drawing random weights"):
        generator = torch.Generator(device.tensors_on).manual_seed(args.seed or 0)
        weights = random_weights(shape.hidden, shape.intermediate, shape.experts, shape.dtype, generator)
        x = torch.randn(args.tokens, shape.hidden, generator=generator, device=device.tensors_on).to(shape.dtype)
    with step("Making the layer"):
        layer = MoELayer(
            *weights,
            shape.top_k,
            max_tokens=shape.max_tokens,
            scheduler=args.scheduler,
            device=name,
            **options,
        )
    reference = ReferenceMoE(*weights, shape.top_k)
    with (
        step("Simulating" if name == "sim" else "Running"),
        bar.showing(_active_weight_bytes(reference, x)) if name == "sim" else contextlib.nullcontext(),
    ):
        y = layer(x)
        layer.synchronize()
    with step("Computing the fp32 PyTorch reference"):
        error = reference.error(x, y)

    _report(layer, args.check)
    if args.timeline is not None:
        timeline = layer.timeline()
        timeline.save_picture(f"{args.timeline}.svg")
        timeline.save_trace(f"{args.timeline}.json")
        print(f"Timeline: {timeline}")
    matches = error <= TOLERANCE
    verdict = "OK" if matches else "MISMATCH"
    print(f"Relative L2 error against fp32 PyTorch: {error:.2e} (limit {TOLERANCE:.0e}): {verdict}")
    return 0 if matches else EXIT_MISMATCH


def _timeline_options(args: argparse.Namespace, device: str) -> dict[str, Any]:
    if args.check:
        raise ArgumentError("--timeline and --check need separate runs")
    if not os.access(folder := Path(args.timeline).parent, os.W_OK):
        raise ArgumentError(f"--timeline cannot write to the folder {folder}")
    return {"timing": True, "record": True, "seed": None} if device == "sim" else {"trace": True}


def _active_weight_bytes(reference: ReferenceMoE, x: torch.Tensor) -> int:
    active = (x.float() @ reference.router.float().T).topk(reference.top_k).indices.unique().numel()
    return active * (reference.gate_up[0].nbytes + reference.down[0].nbytes)


def _report(layer: MoELayer, checked: bool) -> None:
    used = layer.kernel.resources
    print(f"Kernel: {used.registers} registers, {used.spill_bytes} bytes spilled, {used.shared_bytes} bytes of smem")
    if layer.last_run is not None:
        counters = layer.last_run.counters
        print(
            f"Counted: {counters.bytes_read / 1e6:.1f} MB read, {counters.bytes_written / 1e6:.1f} MB written, "
            f"{counters.mmas} MMAs, {counters.atomics} atomics"
        )
    if checked:
        print(*layer.last_run.notes or ["Checker: no findings"], sep="\n")
