"""Which calls post to the mailboxes that a call receives from."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import torch

from etc_cute.errors import GraphError
from etc_cute.graph.call import Call
from etc_cute.graph.expr import Load, Size
from etc_cute.graph.regions import are_apart, tensor_of
from etc_cute.graph.tensors import Kind, Tensor, dtype_name

# An empty word reads as a NaN, so there must be one.
DTYPES = (torch.float32, torch.bfloat16, torch.float16)
# Each launch clears the next one's.
MAX_BYTES = 2**22


def check_mailbox(tensor: Tensor) -> None:
    if tensor.dtype not in DTYPES:
        raise GraphError(f"the dtype must be one of {', '.join(map(dtype_name, DTYPES))}; got {tensor.dtype!r}")
    row: Size = tensor.shape[-1] if tensor.shape else 1
    if not isinstance(row, int) or row * tensor.dtype.itemsize % 4:
        raise GraphError(f"the last size must be fixed and fill whole 32-bit words, but it is {row}")
    if (size := math.prod(tensor.max_shape) * tensor.dtype.itemsize) > MAX_BYTES:
        raise GraphError(f"it has up to {size} bytes; the limit is {MAX_BYTES}, since each launch must clear them")


def _in_mailboxes(regions: Sequence[Load] | None) -> list[Load]:
    return [region for region in regions or () if tensor_of(region).kind is Kind.MAILBOX]


def find_senders(calls: Sequence[Call]) -> dict[Call, list[Call]]:
    """No event orders these, but a scheduler must start them first, or the receivers could hold every SM."""
    posted: dict[Tensor, list[tuple[Call, Load]]] = defaultdict(list)
    received: dict[Tensor, Call] = {}
    senders: dict[Call, list[Call]] = {}
    for call in calls:
        if not call.declares_regions and (box := next((t for t in call.tensors if t.kind is Kind.MAILBOX), None)):
            raise GraphError(f"{call} takes the mailbox '{box.name}', so its tile must define reads and writes")
        senders[call] = []
        for box in map(tensor_of, _in_mailboxes(call.reads)):
            if not posted[box]:
                raise GraphError(f"{call} receives from the mailbox '{box.name}', to which no earlier call posts")
            senders[call] += [sender for sender, _ in posted[box]]
            received[box] = call
        for region in _in_mailboxes(call.writes):
            box = tensor_of(region)
            if box in received:
                raise GraphError(f"{call} posts to the mailbox '{box.name}', so it must come before {received[box]}")
            for other, theirs in posted[box]:
                if other is not call and not are_apart(theirs, other.grid, region, call.grid):
                    raise GraphError(f"{other} and {call} both post to {region}; a word takes one value in a launch")
            posted[box].append((call, region))
    return senders
