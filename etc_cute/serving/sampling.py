"""Temperature, top-k and top-p, on the logits that the kernel left. Greedy choice is the kernel's own."""

from __future__ import annotations

import math
import numbers
import operator
import random
import sys
from collections.abc import Sequence

import torch

from etc_cute.errors import ArgumentError
from etc_cute.runtime.transfers import upload

# Below this, dividing by the temperature could overflow, and the choice is greedy in all but name.
LEAST_TEMPERATURE = 1e-5


class Sampler:
    """One for each request, so that its draws do not depend on its neighbours."""

    def __init__(self, temperature: float, top_p: float, seed: int | None, top_k: int = 0) -> None:
        if not _is_number(temperature) or not 0 <= temperature <= sys.float_info.max:
            raise ArgumentError(f"temperature must be a finite number of at least 0, got {temperature!r}")
        if not _is_number(top_p) or not 0 < top_p <= 1:
            raise ArgumentError(f"top_p must be above 0 and at most 1, got {top_p!r}")
        if not _is_integer(top_k) or top_k < 0:
            raise ArgumentError(f"top_k must be an integer of at least 1, or 0 for no limit, got {top_k!r}")
        self.temperature, self.top_p, self.top_k = float(temperature), float(top_p), int(top_k)
        seed = check_seed(seed)
        # Random drops an integer's sign, so two prompts of one batch would get the same draws.
        self._random = random.Random(hex(seed) if seed and seed < 0 else seed)
        self.next_draw = self._random.random()

    @property
    def is_greedy(self) -> bool:
        return self.temperature < LEAST_TEMPERATURE or self.top_k == 1

    def draw(self) -> float:
        drawn, self.next_draw = self.next_draw, self._random.random()
        return drawn

    def _settings(self, width: int, draw: float) -> tuple[float, int, float, float]:
        return self.temperature, min(self.top_k or width, width), self.top_p, draw


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real)


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_seed(seed: int | None) -> int | None:
    try:
        return seed if seed is None else operator.index(seed)
    except TypeError:
        raise ArgumentError(f"seed must be an integer or None, got {seed!r}") from None


def sample(logits: torch.Tensor, samplers: Sequence[Sampler]) -> list[int]:
    """An id for each row: of its ``top_k`` likeliest, from the fewest that hold ``top_p`` of their probability."""
    return _pick(logits, [each._settings(logits.shape[1], each.draw()) for each in samplers]).tolist()


def pick(logits: torch.Tensor, samplers: Sequence[Sampler]) -> torch.Tensor:
    """As `sample`, but it uses up no draw, and leaves the ids on the device without waiting for them."""
    return _pick(logits, [each._settings(logits.shape[1], each.next_draw) for each in samplers])


def pick_as_given(logits: torch.Tensor, sampler: Sampler) -> torch.Tensor:
    """From one row, to which the sampler's settings have been applied already."""
    return _pick(logits[None], [(1.0, len(logits), 1.0, sampler.next_draw)])


def _pick(logits: torch.Tensor, settings: Sequence[tuple[float, int, float, float]]) -> torch.Tensor:
    temperature, top_k, top_p, draw = upload(settings, torch.float64, logits.device).split(1, dim=1)
    ordered, ids = logits.sort(dim=1, descending=True, stable=True)
    # As in Transformers, ids that tie with the last of the top_k stay too.
    is_cut = ordered < ordered.gather(1, top_k.long() - 1)
    mass = (ordered / temperature).masked_fill(is_cut, -math.inf).softmax(dim=1).cumsum(dim=1)
    last = (mass[:, :-1] < top_p).sum(dim=1, keepdim=True)
    chosen = (mass <= draw * mass.gather(1, last)).sum(dim=1, keepdim=True)
    return ids.gather(1, chosen.minimum(last)).ravel()
