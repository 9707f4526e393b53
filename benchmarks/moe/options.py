"""The command line, checked before any work starts."""

from __future__ import annotations

import argparse
import importlib.util
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from benchmarks.moe.blocks import DeepSeekV3
from benchmarks.moe.implementations import ALIASES, NAMES, OURS, SCHEDULERS, TRITON, why_missing
from benchmarks.moe.peers import PEERS
from benchmarks.moe.published import TOKENS
from benchmarks.moe.workload import DEFAULT_MODEL, DTYPE, FORMATS, MODELS, ROUTINGS, Sizes, check_layer
from etc_cute.abi import B200_SMS, MAX_SMS
from etc_cute.errors import ArgumentError, DeviceError, Error, check_count
from etc_cute.models.moe_checks import check_shape
from etc_cute.models.moe_graph import MoEShape
from etc_cute.ops.routers import check_router
from etc_cute.runtime.devices import find_device

PLOT_FORMATS = (".png", ".svg", ".pdf")
MAX_SEED = 2**32 - 1
SIMULATOR_DEFAULTS = {"assumed": "typical", "verify": False, "workers": 2, "sms": B200_SMS}
GPU_DEFAULTS = {"repeats": 100}


@dataclass(frozen=True)
class Options:
    device: str
    why_device: str
    impls: tuple[str, ...]
    tokens: tuple[int, ...]
    routings: tuple[str, ...]
    sizes: Sizes
    format: str
    block: str | None  # the model whose whole block it is, unless that is a plain layer
    seed: int
    json: Path | None
    plot: Path | None
    assumed: str
    verify: bool
    workers: int
    sms: int
    repeats: int

    @property
    def on_gpu(self) -> bool:
        return self.device != "sim"


def _positive(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _token_counts(text: str) -> tuple[int, ...]:
    return tuple(sorted(set(map(_positive, text.split(",")))))


def _some_of(known: Sequence[str], text: str) -> tuple[str, ...]:
    asked = known if text == "all" else [ALIASES.get(name, name) for name in map(str.strip, text.split(","))]
    for name in asked:
        if name not in known:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
    return tuple(name for name in known if name in asked)


def _output_file(text: str) -> Path:
    path = Path(text).resolve()
    if path.exists() and not path.is_file():
        raise argparse.ArgumentTypeError(f"{text!r} is not a regular file")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{str(path.parent)!r} is not a folder that can be written to")
    return path


def _plot_file(text: str) -> Path:
    if Path(text).suffix.lower() not in PLOT_FORMATS:
        raise argparse.ArgumentTypeError(f"{text!r} does not end in one of {', '.join(PLOT_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("a plot needs matplotlib, which is not installed")
    return _output_file(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.moe",
        description="Times the MoE layer against Triton and other libraries: measured on a GPU, or else modelled by "
        "the simulator. Exits with 1 if an output is wrong or one of our own runs fails, and with 2 on bad options.",
    )
    add = parser.add_argument
    add("--tokens", type=_token_counts, default=TOKENS, metavar="N,...", help=f"default: {','.join(map(str, TOKENS))}")
    add(
        "--impl",
        type=lambda text: _some_of(NAMES, text),
        metavar="NAME,...",
        help=f"all, or some of {', '.join(NAMES)}; default: all on a GPU, else {OURS} and {TRITON}",
    )
    add(
        "--routing",
        type=lambda text: _some_of(ROUTINGS, text),
        metavar="NAME,...",
        help=f"all, or some of {', '.join(ROUTINGS)}; default: all on a GPU, else {ROUTINGS[0]}",
    )
    add("--device", default="auto", help="cuda, cuda:N, sim, or by default the GPU if there is one")
    add("--json", type=_output_file, metavar="FILE", help="write the rows here, again after each")
    add("--plot", type=_plot_file, metavar="FILE", help=f"draw the rows here ({', '.join(PLOT_FORMATS)})")
    add("--seed", type=int, default=0, help="of the weights and tokens; default: 0")

    add = parser.add_argument_group("the layer").add_argument
    add("--model", choices=MODELS, default=DEFAULT_MODEL, help=f"whose sizes it has; default: {DEFAULT_MODEL}")
    add(
        "--format",
        choices=FORMATS,
        default=FORMATS[0],
        help=f"of the experts' weights; fp8 has a scale for each 128 × 128; default: {FORMATS[0]}",
    )
    add(
        "--whole-block",
        action="store_true",
        help=f"with the model's own router, biases, activation and shared expert; only {OURS} has those",
    )
    for name in asdict(Sizes()):
        add(f"--{name.replace('_', '-')}", type=_positive, metavar="N", help="default: the model's")

    add = parser.add_argument_group("on a GPU").add_argument
    add("--repeats", type=_positive, metavar="N", help=f"timed runs for each row; default: {GPU_DEFAULTS['repeats']}")

    add = parser.add_argument_group("on the simulator").add_argument
    add("--assumed", choices=("fast", "typical", "slow"), help="the model's assumed constants; default: typical")
    add("--verify", action="store_true", default=None, help="compare outputs at every token count (slower)")
    add("--workers", type=_positive, metavar="N", help=f"processes; default: {SIMULATOR_DEFAULTS['workers']}")
    add("--sms", type=_positive, metavar="N", help=f"default: {B200_SMS}")
    return parser


def parse(argv: Sequence[str] | None = None) -> Options:
    parser = _parser()
    try:
        return _checked(parser.parse_args(argv))
    except Error as error:
        parser.error(str(error))


def _checked(args: argparse.Namespace) -> Options:
    sizes = replace(MODELS[args.model], **{name: size for name in asdict(Sizes()) if (size := getattr(args, name))})
    check_shape(MoEShape(sizes.hidden, sizes.intermediate, sizes.experts, sizes.top_k, DTYPE, max(args.tokens)))
    if not 0 <= args.seed <= MAX_SEED:
        raise ArgumentError(f"--seed must be from 0 to {MAX_SEED}")
    if args.json and args.json == args.plot:
        raise ArgumentError("--json and --plot name the same file")

    device, why = _choose_device(args.device)
    on_gpu = device != "sim"
    for name in SIMULATOR_DEFAULTS if on_gpu else GPU_DEFAULTS:
        if getattr(args, name) is not None:
            raise ArgumentError(f"--{name} needs {'--device sim' if on_gpu else 'a GPU'}")
    settings = {name: getattr(args, name) or default for name, default in (SIMULATOR_DEFAULTS | GPU_DEFAULTS).items()}
    check_count("sms", settings["sms"], MAX_SMS)
    block = args.model if args.whole_block and args.model != DEFAULT_MODEL else None
    if block == "DeepSeek-V3":
        check_router(DeepSeekV3.routing, sizes.experts, sizes.top_k, has_choice_bias=True)
    if block and (others := [name for name in args.impl or () if name not in SCHEDULERS]):
        raise ArgumentError(f"only {OURS} runs the whole block of {block}; {', '.join(others)} cannot")
    ours = tuple(SCHEDULERS) if on_gpu else (OURS,)
    # The peers stay in the default with no GPU, so that the report says why they are missing.
    impls = args.impl or (ours if block else (*ours, TRITON, *PEERS))
    if not on_gpu and set(impls) <= set(PEERS):
        raise ArgumentError(f"only {OURS} and {TRITON} run on the simulator; {', '.join(impls)} cannot without a GPU")
    if impls == (TRITON,) and (reason := why_missing(TRITON, on_gpu, args.format, sizes)):
        raise ArgumentError(f"{TRITON} {reason}")
    check_layer(sizes, args.format, on_host=not on_gpu or args.format == "bf16")
    routings = args.routing or (ROUTINGS if on_gpu else ROUTINGS[:1])
    inputs = args.tokens, routings, sizes, args.format, block, args.seed
    return Options(device, why, impls, *inputs, args.json, args.plot, **settings)


def _choose_device(asked: str) -> tuple[str, str]:
    """The device's name, and the reason if the simulator stands in for a GPU."""
    if asked == "sim":
        return asked, ""
    try:
        return str(find_device("cuda" if asked == "auto" else asked).tensors_on), ""
    except DeviceError as error:
        if asked != "auto":
            raise
        return "sim", str(error).partition(";")[0].rstrip(".") + "."
