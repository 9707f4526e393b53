"""One step on its way: laid out, then launched, and at last read."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch

from etc_cute.models.decoder.step import Step
from etc_cute.models.decoder.stepper import TokenSpan, spell_out
from etc_cute.runtime.transfers import download, upload
from etc_cute.serving.choice import adjust, choose, report_broken
from etc_cute.serving.request import Request
from etc_cute.serving.sampling import pick

Launch = Callable[[Step], tuple[list[int], torch.Tensor]]


class Prepared(Protocol):
    """A step that lacks only its token ids."""

    # Whether `launch` returns before the step has run.
    is_asynchronous: bool

    def launch(self, ids: Sequence[int]) -> tuple[torch.Tensor, torch.Tensor]:
        """Each token's likeliest successor, and the logits of those that want them."""

    def wait(self) -> None: ...


@dataclass(frozen=True)
class Steps:
    """What an engine runs on, in the place of a `Launch`, if steps can be made ready ahead."""

    prepare: Callable[[Sequence[TokenSpan], np.ndarray], Prepared]


class PlainLaunch:
    """Serves a function that does a whole step as a `Prepared`."""

    is_asynchronous = False

    def __init__(self, run: Launch, spans: Sequence[TokenSpan], page_table: np.ndarray) -> None:
        self._run, self._step = run, spell_out(spans, page_table)

    def launch(self, ids: Sequence[int]) -> tuple[torch.Tensor, torch.Tensor]:
        best, logits = self._run(replace(self._step, ids=np.array(ids, np.int32)))
        return torch.tensor(best, device="cpu"), logits

    def wait(self) -> None:
        pass


class Flight:
    """It changes no request but for an ``error``, so it can be dropped at any point and the step be made again."""

    def __init__(self, spans: Mapping[Request, TokenSpan], prepared: Prepared, vocabulary: int) -> None:
        self.spans, self.requests, self._prepared, self._vocabulary = spans, list(spans), prepared, vocabulary
        self.is_asynchronous, self.is_launched = prepared.is_asynchronous, False
        last_rows = np.cumsum([span.stop - span.start for span in spans.values()]) - 1
        self._logit_ends = dict(zip(spans, itertools.accumulate(span.logits for span in spans.values()), strict=True))
        is_due = [span.stop >= len(request.prompt) for request, span in spans.items()]
        # Those that get a token, with their rows among the step's tokens and among its logits.
        self.due = [request for request, due in zip(spans, is_due, strict=True) if due]
        self._rows = last_rows[is_due]
        self._logit_rows = np.array([self._logit_ends[request] - 1 for request in self.due], np.int64)
        self._processed = [n for n, request in enumerate(self.due) if request._processors]
        self._sampled = [n for n, r in enumerate(self.due) if not (r._processors or r._sampler.is_greedy)]

    def launch(self, ids: Sequence[int]) -> None:
        self._best, self._logits = self._prepared.launch(ids)
        self.is_launched = True

    def queue_choice(self) -> None:
        """Behind the kernel, on the same stream. The step before must have used up its draws."""
        logits = self._logits = self._logits[:, : self._vocabulary]
        # A NaN anywhere in a row is its maximum.
        self._host_best, self._peaks = download(self._best).numpy(), download(logits.amax(dim=1).float()).numpy()
        if self._sampled:
            rows = upload(self._logit_rows[self._sampled].tolist(), torch.int64, logits.device)
            self._drawn = download(pick(logits[rows], [self.due[n]._sampler for n in self._sampled])).numpy()

    def wait(self) -> None:
        self._prepared.wait()

    def read(self) -> list[int] | None:
        """The tokens of those that are due; or None, and an ``error`` in each request that has no choice."""
        tokens, is_finite = self._host_best[self._rows], np.isfinite(self._peaks[self._logit_rows])
        if self._sampled:
            tokens[self._sampled] = self._drawn
        failed = not is_finite.all()
        for number in np.flatnonzero(~is_finite).tolist() if failed else ():
            report_broken(self.due[number])
        for number in self._processed:
            request = self.due[number]
            scores = adjust(request, self._logits[self._logit_rows[number]]) if is_finite[number] else None
            if scores is None:
                failed = True
            else:
                tokens[number] = choose(request, scores)
        return None if failed else tokens.tolist()

    def logits_of(self, request: Request) -> torch.Tensor:
        end = self._logit_ends[request]
        return self._logits[end - self.spans[request].logits : end].clone()
