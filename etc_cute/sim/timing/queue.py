"""A resource that serves work at a fixed rate."""

from __future__ import annotations


class Queue:
    """Warps run a little ahead of each other, so requests come slightly out of order. A queue keeps the work
    that is left rather than the time when it is free, so that one from the future holds up no other.
    """

    __slots__ = ("backlog", "time")

    def __init__(self) -> None:
        self.time = self.backlog = 0.0

    def serve(self, time: float, work: float) -> float:
        """The cycles from `time` until `work` more cycles of it are done."""
        if time > self.time:
            left = self.backlog - (time - self.time)
            self.time, self.backlog = time, work + left if left > 0 else work
        else:
            self.backlog += work
        return self.backlog
