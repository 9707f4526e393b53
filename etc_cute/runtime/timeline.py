"""What each SM did when, from a launch's stamps, as text, a trace or a picture."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from etc_cute import abi
from etc_cute.compiler.artifact import Artifact
from etc_cute.errors import ArgumentError
from etc_cute.graph.draw import legible
from etc_cute.runtime.picture import draw_timeline
from etc_cute.runtime.spans import Span, Spans
from etc_cute.sim.timing.constants import CYCLES_PER_US

# The mark that starts and the mark that ends each kind of span, and the warp that makes them.
SPANS = {
    "wait": (abi.SCHEDULER_WARP, "task", "ready"),
    "load": (abi.LOADER_WARP, "loading", "loaded"),
    "compute": (0, "task", "finished"),
}


class Stamp(NamedTuple):
    us: float
    sm: int
    warp: int
    name: str
    values: tuple[int, ...]


def stamps_of_marks(marks: Iterable[Any]) -> list[Stamp]:
    return [Stamp(mark.clock / CYCLES_PER_US, mark.cta, mark.warp, mark.name, mark.values) for mark in marks]


def read_stamps(words: np.ndarray, sms: int, warps: int = len(abi.ROLES)) -> list[Stamp]:
    lists = words.reshape(sms, warps, -1, abi.STAMP_WORDS)
    if lists[:, :, -1, 0].any():
        raise ArgumentError(f"a warp used all {lists.shape[2]} of its stamps; compile with a larger number for trace")
    used = np.nonzero(lists[..., 0])
    records = lists[used]
    # In 32 bits, a difference is right even if the clock wrapped in between.
    times = (records[:, 1] - records[:1, 1]) / 1000
    return [
        Stamp(us, sm, warp, abi.STAMP_NAMES[name - 1], tuple(task))
        for us, sm, warp, (name, _, *task) in zip(*(a.tolist() for a in (times, *used[:2], records)), strict=True)
    ]


@dataclass(frozen=True)
class Timeline(Spans):
    """Times are in microseconds from the launch's first stamp, and ``kind`` says if modelled or measured."""

    @staticmethod
    def from_stamps(artifact: Artifact, sms: int, kind: str, stamps: Iterable[Stamp]) -> Timeline:
        """Each warp's stamps must be in order."""
        stamps = list(stamps)
        origin = min((stamp.us for stamp in stamps), default=0.0)
        tasks: dict[tuple[int, int], tuple[int, ...]] = {}
        started: dict[tuple[int, str], float] = {}
        spans = []
        for us, sm, warp, name, values in stamps:
            if name == "task":
                tasks[sm, warp] = values
            for what, (owner, first, last) in SPANS.items():
                if (warp, name) == (owner, first):
                    started[sm, what] = us - origin
                elif (warp, name) == (owner, last):
                    call, *coord = tasks[sm, warp]
                    position = tuple(coord[: artifact.calls[call].rank])
                    if position[:1] != (abi.REHEARSAL,):
                        spans.append(Span(sm, what, call, position, started[sm, what], us - origin))
        names, producers = zip(*((call.name, tuple(call.producers)) for call in artifact.calls), strict=True)
        return Timeline(kind, sms, names, producers, tuple(spans))

    def __str__(self) -> str:
        steps = [
            f"  {s.start:9.2f} to {s.end:9.2f}  SM {s.sm:<4}{self.calls[s.call]}{s.coord}" for s in self.critical_path
        ]
        summary = f"{self.duration:.2f} us {self.kind} on {self.sms} SMs, {self.idle_share:.0%} idle. Critical path:"
        return "\n".join([summary, *map(legible, steps)])

    def save_trace(self, path: str | os.PathLike[str]) -> None:
        """JSON for Perfetto: a process for each SM, with a track for each kind of span."""
        critical, tracks = set(self.critical_path), list(SPANS)
        # JSON carries any character, but readers may refuse half of a surrogate pair.
        names = [name.encode(errors="backslashreplace").decode() for name in self.calls]
        events: list[dict[str, object]] = []
        for sm in range(self.sms):
            events.append({"ph": "M", "name": "process_name", "pid": sm, "args": {"name": f"SM {sm}"}})
            for number, track in enumerate(tracks):
                events.append({"ph": "M", "name": "thread_name", "pid": sm, "tid": number, "args": {"name": track}})
        for span in self.spans:
            events.append(
                {
                    "ph": "X",
                    "name": names[span.call],
                    "cat": span.kind,
                    "pid": span.sm,
                    "tid": tracks.index(span.kind),
                    "ts": span.start,
                    "dur": span.end - span.start,
                    "args": {"task": span.coord, "critical": span in critical},
                }
            )
        about = {"times": self.kind, "idle_share": self.idle_share}
        Path(path).write_text(json.dumps({"traceEvents": events, "displayTimeUnit": "ns", "metadata": about}))

    def save_picture(self, path: str | os.PathLike[str]) -> None:
        """An SVG with a row for each SM."""
        Path(path).write_text(draw_timeline(self), encoding="utf-8")
