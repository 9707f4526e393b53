"""The words in host memory where a kernel reports that it gave up, and the errors that they become."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import numpy as np

from etc_cute.compiler.artifact import Artifact
from etc_cute.errors import ArgumentError, DeadlineError
from etc_cute.runtime.reports import describe_disagreement, describe_stalls

_on_gpus: weakref.WeakSet[Status] = weakref.WeakSet()
# A replay passes through no code of ours, so every later launch looks at these.
_captured: list[Status] = []


class Status:
    """Of one workspace."""

    def __init__(self, artifact: Artifact, words: np.ndarray, wait: Callable[[], None] | None = None) -> None:
        """``wait`` synchronises the GPU. On the simulator a launch has ended when it returns."""
        self._artifact, self._words, self._wait = artifact, words, wait
        # Quicker to read than the array, and each launch looks twice.
        self._flag = words.data
        self.is_asynchronous = wait is not None
        if wait is not None:
            _on_gpus.add(self)

    def note_capture(self) -> None:
        if self not in _captured:
            _captured.append(self)

    def check(self) -> None:
        if self._flag[0]:
            self._raise()
        if self._wait is not None:
            for status in _captured:
                if status._flag[0]:
                    status._raise()

    def synchronize(self) -> None:
        try:
            if self._wait is not None:
                self._wait()
        except RuntimeError:
            # If it was our trap, in any workspace, we can say more than the driver.
            for status in [self, *_on_gpus]:
                status.check()
            raise
        self.check()

    def _raise(self) -> None:
        try:
            if self._wait is not None:
                self._wait()
        except RuntimeError as error:
            lost = "The GPU has failed too, as a launch in a CUDA graph makes it do; restart the process."
            raise DeadlineError(f"{describe_stalls(self._artifact, self._words)}\n{lost}") from error
        if disagreement := describe_disagreement(self._artifact, self._words):
            self._words[:] = 0
            raise ArgumentError(disagreement)
        report = describe_stalls(self._artifact, self._words)
        if self._artifact.ranks > 1:
            # The words stay set, since nothing says which launch each of the other ranks has got to.
            _on_gpus.discard(self)
            if self in _captured:
                _captured.remove(self)
            raise DeadlineError(f"{report}\nThe ranks are out of step; bind the kernel again on all of them.")
        self._words[:] = 0
        raise DeadlineError(report)


def synchronize() -> None:
    """Waits for every launch and CUDA graph replay of our kernels so far, and raises if one passed its deadline."""
    for status in list(_on_gpus):
        status.synchronize()
