"""What the commands' common options come to."""

from __future__ import annotations

import argparse

import torch

from etc_cute.errors import DeviceError
from etc_cute.runtime.devices import find_device

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


def choose_device(args: argparse.Namespace) -> tuple[str, str]:
    """The device's name, and why it was chosen."""
    if args.device != "auto":
        return args.device, ""
    if args.check:
        return "sim", "The checker is part of it."
    try:
        find_device("cuda")
    except DeviceError as error:
        return "sim", str(error).partition(";")[0].rstrip(".") + "."
    return "cuda", ""
