"""The `etc-cute` command. Imports nothing heavy until it has parsed its arguments."""

from __future__ import annotations

import argparse
import importlib
import sys
from collections.abc import Callable, Sequence
from importlib import metadata

from etc_cute.errors import Error

EXIT_ERROR, EXIT_INTERRUPTED = 2, 130


def _count(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="etc-cute", description="Event Tensor megakernels for NVIDIA Blackwell.")
    parser.add_argument("--version", action="version", version=f"etc-cute {metadata.version('etc-cute')}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    moe = commands.add_parser(
        "moe",
        help="run an MoE layer as one kernel and compare it with PyTorch",
        description="Runs an MoE layer with random weights (Qwen3-30B-A3B's sizes by default) as one kernel, and "
        "compares it with fp32 PyTorch. Exits with 1 on a mismatch and 2 on an error.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = moe.add_argument
    add("--tokens", type=_count(0), default=8, help="tokens in the batch")
    add("--hidden", type=_count(1), default=2048, help="hidden size")
    add("--intermediate", type=_count(1), default=768, help="each expert's intermediate size")
    add("--experts", type=_count(1), default=128, help="number of experts")
    add("--top-k", type=_count(1), default=8, help="experts for each token")
    add("--dtype", choices=("bf16", "fp16"), default="bf16", help="of weights and activations")
    add("--scheduler", default="balanced", metavar="NAME", help="balanced, static, dynamic, hybrid or unfused")
    add("--device", default="auto", help="cuda, cuda:N, sim, or auto: the GPU if there is one, else sim")
    add("--sms", type=_count(1), help="SMs to use; if not given, all of the GPU's, or 148 on the simulator")
    add("--seed", type=_count(0), help="of the random data, and of the simulator's order of execution")
    add("--check", action="store_true", help="look for races and protocol faults (on the simulator)")
    add("--timeline", metavar="STEM", help="write STEM.svg and, for Perfetto, STEM.json; modelled on the simulator")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    try:
        return importlib.import_module(f"{__name__}.{args.command}").run(args)
    except Error as error:
        print(f"etc-cute: {error}", file=sys.stderr)
        return EXIT_ERROR
    except KeyboardInterrupt:
        print("etc-cute: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
