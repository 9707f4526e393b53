"""How long this host takes to compile and to simulate the Qwen3-30B-A3B MoE layer."""

from __future__ import annotations

import argparse
import os
import resource
import time
from typing import Any

import torch

from etc_cute.models import MoELayer
from etc_cute.models.reference import ReferenceMoE, random_weights


def timed(what: str, work: Any, *arguments: Any, **options: Any) -> Any:
    start = time.perf_counter()
    result = work(*arguments, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{what:<32}{time.perf_counter() - start:7.1f} s, peak so far {peak:.1f} GiB", flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.toolchain", description=__doc__)
    parser.add_argument("--tokens", type=int, nargs="+", default=[1, 8, 128, 1024], help="token counts to simulate")
    parser.add_argument("--checked", type=int, nargs="*", default=[8], help="token counts to simulate with the checker")
    args = parser.parse_args()
    os.environ["ETC_CUTE_CACHE"] = "off"
    generator = torch.Generator().manual_seed(0)
    weights = random_weights(2048, 768, 128, torch.bfloat16, generator)
    print(f"Measured on this host, {os.cpu_count()} cores")

    plain = timed("compile", MoELayer, *weights, device="sim")
    checked = MoELayer(*weights, device="sim", check=True)
    for tokens, check in sorted(
        [*((count, False) for count in args.tokens), *((count, True) for count in args.checked)]
    ):
        x = torch.randn(tokens, 2048, generator=generator.manual_seed(tokens)).bfloat16()
        y = timed(f"simulate {tokens} tokens{', checked' if check else ''}", checked if check else plain, x)
        print(f"    relative L2 error {ReferenceMoE(*weights, 8).error(x, y):.1e}", flush=True)


if __name__ == "__main__":
    main()
