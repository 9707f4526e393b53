"""`etc-cute build`."""

from __future__ import annotations

import argparse
import os
from collections import Counter
from pathlib import Path

from etc_cute.abi import MAX_RANKS
from etc_cute.checkpoints.checkpoint import expected_architecture
from etc_cute.checkpoints.config import CONFIG, read_config
from etc_cute.checkpoints.files import find_folder
from etc_cute.checkpoints.schemes import MODELOPT_CONFIG
from etc_cute.checkpoints.sharding import shard_architecture
from etc_cute.cli.choices import DTYPES
from etc_cute.cli.progress import step
from etc_cute.compiler.storage import save_artifact
from etc_cute.errors import ArgumentError, check_count
from etc_cute.models.decoder.capacity import DEFAULT_CONTEXT, Capacity
from etc_cute.models.decoder.kernel import build_kernel


def run(args: argparse.Namespace) -> int:
    capacity, output = Capacity(args.max_batch, args.max_context or DEFAULT_CONTEXT), Path(args.output)
    if output.is_dir() or not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise ArgumentError(f"cannot write {output}: it must be a file in a folder that exists and is writable")
    folder = find_folder(args.model, [CONFIG, MODELOPT_CONFIG])
    config = read_config(folder, DTYPES.get(args.dtype))
    config.check_context(capacity.max_context)
    shard_architecture(config.architecture, check_count("--ranks", args.ranks, MAX_RANKS))
    model = expected_architecture(folder, config.architecture, args.ranks)
    formats = Counter(packing.format for _, packing in model.packings)
    quantized = "".join(f", {count} weights in {format}" for format, count in formats.items())
    with step(f"Building {model.layers} layers{quantized}{',' * bool(formats)} for {args.arch}"):
        artifact = build_kernel(model, capacity, args.scheduler, args.arch, ranks=args.ranks)
    save_artifact(artifact, output)
    print(
        f"Wrote {output}: up to {capacity.max_batch} sequences of {capacity.max_context} tokens; "
        f"{artifact.resources.registers} registers, {artifact.resources.spill_bytes} bytes spilled, "
        f"{artifact.workspace_bytes / 1e6:.0f} MB of workspace"
    )
    return 0
