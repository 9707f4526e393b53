"""The built-in routers. A router maps ``(logits, top_k, choice_bias)`` to a token's experts and their weights.

It computes with `Scores`, so this imports no DSL.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from etc_cute.errors import ArgumentError, check_count
from etc_cute.ops.checks import check_function, group_size
from etc_cute.ops.limits import MAX_GROUPS

if TYPE_CHECKING:
    from etc_cute.ops.scores import Chosen, Scores

Router = Callable[["Scores", int, Any], tuple["Chosen", "Scores"]]
# Scores that have all underflowed give weights of zero.
_LEAST_SUM = 1e-20


@dataclass(frozen=True, kw_only=True)
class _ScoringRouter:
    renormalize: bool = True
    groups: int = 1
    top_groups: int = 1
    factor: float = 1.0
    # How many of a group's best scores add up to its own.
    ranked_by: ClassVar[int]

    def __post_init__(self) -> None:
        check_count("top_groups", self.top_groups, check_count("groups", self.groups, MAX_GROUPS))
        if not isinstance(self.factor, int | float) or not math.isfinite(self.factor):
            raise ArgumentError(f"a router's factor must be a finite number, got {self.factor!r}")
        object.__setattr__(self, "renormalize", bool(self.renormalize))
        object.__setattr__(self, "factor", float(self.factor))

    def score(self, logits: Scores) -> Scores:
        raise NotImplementedError

    def __call__(self, logits: Scores, top_k: int, choice_bias: Scores | float) -> tuple[Chosen, Scores]:
        scores = self.score(logits)
        chosen = (scores + choice_bias).in_best_groups(self.groups, self.top_groups, self.ranked_by).top(top_k)
        weights = scores[chosen]
        if self.renormalize:
            weights /= weights.sum() + _LEAST_SUM
        return chosen, weights * self.factor


class SigmoidRouter(_ScoringRouter):
    """DeepSeek-V3's. It chooses by sigmoid plus bias, within the ``top_groups`` whose two best add up to most.

    The weights are the sigmoids without the bias, renormalised or not, times ``factor``.
    """

    ranked_by = 2

    def score(self, logits: Scores) -> Scores:
        return logits.sigmoid()


class SoftmaxRouter(_ScoringRouter):
    """DeepSeek-V2's: as `SigmoidRouter` with a softmax over all experts, and groups that rank by their best."""

    ranked_by = 1

    def score(self, logits: Scores) -> Scores:
        return logits.softmax()


def check_router(router: Any, experts: int, top_k: int, has_choice_bias: bool) -> None:
    """``router`` is None for softmax and top-k."""
    if router is None and has_choice_bias:
        raise ArgumentError("a choice_bias needs a router that chooses by scores: pass routing=etc.SigmoidRouter()")
    if router is not None:
        check_function("routing", router)
    if isinstance(router, _ScoringRouter):
        size = group_size(experts, router.groups, router.top_groups, router.ranked_by)
        if top_k > router.top_groups * size:
            raise ArgumentError(f"cannot choose {top_k} experts from {router.top_groups} groups of {size}")
