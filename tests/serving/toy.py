"""A stand-in for the launch, which reads each sequence back through its pages."""

import numpy as np
import torch

import etc_cute as etc
from etc_cute.models import Decoder
from etc_cute.models.decoder.capacity import PAGE, Capacity
from etc_cute.serving.engine import Engine
from etc_cute.serving.flight import PlainLaunch, Steps

VOCABULARY = 50


def toy_logits(ids):
    return torch.randn(VOCABULARY, generator=torch.Generator().manual_seed(hash(tuple(ids)) % 2**31))


def toy_continuation(prompt, count):
    ids = list(prompt)
    for _ in range(count):
        ids.append(int(toy_logits(ids).argmax()))
    return ids[len(prompt) :]


class Queued(PlainLaunch):
    """As a GPU's steps, which the engine makes ready and launches ahead."""

    is_asynchronous = True

    def __init__(self, toy, spans, page_table):
        super().__init__(toy, spans, page_table.copy())
        self.log = toy.log
        self.log.append("prepare")

    def launch(self, ids):
        self.log.append("launch")
        return super().launch(ids)

    def wait(self):
        self.log.append("wait")


class Toy:
    def __init__(
        self,
        pages=16,
        stop_tokens=(),
        generation=None,
        logits_of=toy_logits,
        vocabulary=VOCABULARY,
        queued=False,
        **limits,
    ):
        self.cache, self.sizes, self.fails = np.full((pages, PAGE), -1), [], False
        self.decoder, self.log = Decoder.__new__(Decoder), []
        launch = Steps(lambda *step: Queued(self, *step)) if queued else self
        self.engine = self.decoder.engine = Engine(
            launch, Capacity(**limits), pages, vocabulary, stop_tokens, generation=generation
        )
        self.logits_of = logits_of

    def __call__(self, step):
        tables = step.page_table[step.seats]
        self.cache[tables[np.arange(len(tables)), step.positions // PAGE], step.positions % PAGE] = step.ids
        if self.fails:
            raise etc.DeadlineError("late")
        self.sizes.append(len(step.ids))
        seen = [
            self.cache[table].ravel()[: end + 1].tolist() for table, end in zip(tables, step.positions, strict=True)
        ]
        logits = torch.stack([self.logits_of(ids) for ids in seen])
        return logits.argmax(dim=1).tolist(), logits[torch.from_numpy(step.wants_logits != 0)]
