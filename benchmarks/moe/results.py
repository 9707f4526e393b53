"""The rows of a sweep, kept on disk as they arrive, and what gave no row."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch

from benchmarks.moe.implementations import reference_for
from benchmarks.moe.options import Options
from benchmarks.moe.workload import LeastWork
from etc_cute.errors import Error
from etc_cute.models.reference import ReferenceMoE

Row = dict[str, Any]


class Case(NamedTuple):
    impl: str
    tokens: int
    routing: str

    def __str__(self) -> str:
        return f"{self.impl}, {self.tokens} token{'s' * (self.tokens != 1)}, {self.routing}"


class WrongOutputError(Error):
    """The time of a wrong answer means nothing."""


def checked_error(case: Case, layer: ReferenceMoE, x: torch.Tensor, y: torch.Tensor) -> float:
    reference, limit = reference_for(case.impl, layer)
    error = reference.error(x, y)
    if not error <= limit:  # NaN fails too
        raise WrongOutputError(f"relative error {error:.2e} against fp32 PyTorch, over the limit of {limit:.0e}")
    return error


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@dataclass
class Results:
    options: Options
    rows: list[Row] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)  # the reason, by implementation or case
    failed: bool = False

    def add(self, case: Case, us: float, least: LeastWork, **details: Any) -> None:
        options = self.options
        kind = "measured" if options.on_gpu else "modelled"
        inputs = {**asdict(options.sizes), "format": options.format, "block": options.block, "seed": options.seed}
        self.rows.append({**case._asdict(), "us": us, "kind": kind, **asdict(least), **details, **inputs})
        self.rows.sort(
            key=lambda r: (options.routings.index(r["routing"]), r["tokens"], options.impls.index(r["impl"]))
        )
        if options.json:
            # A rename, so that an interruption never leaves half a file.
            draft = options.json.with_name(f".{options.json.name}.part")
            draft.write_text(json.dumps(self.rows, indent=1) + "\n")
            draft.replace(options.json)
        total = sum(name not in self.missing for name in options.impls) * len(options.tokens) * len(options.routings)
        say(f"[{len(self.rows)}/{total}] {case}: {us:.1f} µs {kind}")

    def omit(self, what: Case | str, error: Exception, *, fails: bool = True) -> None:
        first_line = str(error).strip().partition("\n")[0]
        self.missing[str(what)] = f"{type(error).__name__}: {first_line}"
        self.failed |= fails
        say(f"{what}: {type(error).__name__}: {error}")
